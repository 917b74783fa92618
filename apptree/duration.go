package apptree

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	day  = 24 * time.Hour
	week = 7 * day
	// A year and a month are averages, as they are for systemd.
	year  = 365*day + day/4
	month = year / 12
)

// timeUnits are those of systemd.time(7), in its spelling.
var timeUnits = map[string]time.Duration{
	"nsec": time.Nanosecond, "ns": time.Nanosecond,
	"usec": time.Microsecond, "us": time.Microsecond, "\u00b5s": time.Microsecond, "\u03bcs": time.Microsecond,
	"msec": time.Millisecond, "ms": time.Millisecond,
	"seconds": time.Second, "second": time.Second, "sec": time.Second, "s": time.Second, "": time.Second,
	"minutes": time.Minute, "minute": time.Minute, "min": time.Minute, "m": time.Minute,
	"hours": time.Hour, "hour": time.Hour, "hr": time.Hour, "h": time.Hour,
	"days": day, "day": day, "d": day,
	"weeks": week, "week": week, "w": week,
	"months": month, "month": month, "M": month,
	"years": year, "year": year, "y": year,
}

// spanPart is one number with its unit, if it has one.
var spanPart = regexp.MustCompile(`\A\s*\+?([0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:\s*(\pL+)|\s|\z)`)

// ParseDuration reads a duration as a definition and the flags of the coppice command
// spell it: as package time does, or as a time span of systemd.time(7), such as "5 s",
// "1h 30min" or "90". It does not read "infinity", whose meaning is up to the caller.
// An error has the form "cause; remedy".
func ParseDuration(text string) (time.Duration, error) {
	if duration, err := time.ParseDuration(text); err == nil {
		return duration, nil
	}
	if isInfinity(text) {
		return 0, errors.New(`this cannot be infinite; write a duration, such as "30s"`)
	}
	malformed := fmt.Errorf(`%s is not a duration; write numbers with the units ms, s, min, h, d or w, such as "500ms" or "1h 30min"`, quote(text))
	rest := strings.TrimSpace(text)
	// The bound keeps the exact arithmetic cheap.
	const longestText = 256
	if rest == "" || len(rest) > longestText {
		return 0, malformed
	}
	var nanoseconds big.Rat
	var hasM, hasOtherCapital bool
	for rest != "" {
		part := spanPart.FindStringSubmatch(rest)
		if part == nil {
			return 0, malformed
		}
		unit, known := timeUnits[part[2]]
		if !known {
			unit, known = timeUnits[strings.ToLower(part[2])]
			hasOtherCapital = true
		}
		count, isNumber := new(big.Rat).SetString(part[1])
		if !known || !isNumber {
			return 0, malformed
		}
		hasM = hasM || part[2] == "M"
		nanoseconds.Add(&nanoseconds, count.Mul(count, big.NewRat(int64(unit), 1)))
		rest = rest[len(part[0]):]
	}
	whole := new(big.Int).Quo(nanoseconds.Num(), nanoseconds.Denom())
	switch {
	case hasM && hasOtherCapital:
		return 0, fmt.Errorf(`the M in %s could mean minutes or months; write "min" or "months"`, quote(text))
	case !whole.IsInt64():
		return 0, fmt.Errorf("%s is out of range; write a shorter duration", quote(text))
	}
	return time.Duration(whole.Int64()), nil
}

func isInfinity(text string) bool { return strings.EqualFold(strings.TrimSpace(text), "infinity") }

var (
	positiveDuration = durationWithin(minDuration, maxDuration)
	durationOrZero   = durationWithin(0, maxDuration)
	// The longest duration stands in for an endless one, so that no sum of timeouts overflows.
	durationOrEndless = orInfinity(maxDuration, positiveDuration)
)

// orInfinity also reads the word "infinity", as that value.
func orInfinity[T ~int | ~int64](meaning T, read func(*reader, value) T) func(*reader, value) T {
	return func(r *reader, v value) T {
		if text, _ := v.data.(string); isInfinity(text) {
			r.lenient = true
			return meaning
		}
		return read(r, v)
	}
}

func durationWithin(least, most time.Duration) func(*reader, value) time.Duration {
	return func(r *reader, v value) time.Duration {
		duration, ok := r.duration(v)
		if ok && (duration < least || duration > most) {
			r.faults.refuse(v, "%s is out of range; use %s to %s", brief(duration), brief(least), brief(most))
			return 0
		}
		return duration
	}
}

func (r *reader) duration(v value) (time.Duration, bool) {
	var text string
	switch data := v.data.(type) {
	case int64:
		text = strconv.FormatInt(data, 10)
	case float64:
		text = strconv.FormatFloat(data, 'f', -1, 64)
	case string:
		text = data
	default:
		r.faults.wrongType(v, `a duration in quotes, such as "5s"`)
		return 0, false
	}
	if duration, err := time.ParseDuration(text); err == nil && v.data == text && duration <= firstMaxDuration {
		return duration, true
	}
	r.lenient = true
	duration, err := ParseDuration(text)
	if err != nil {
		r.faults.refuse(v, "%v", err)
	}
	return duration, err == nil
}

// brief spells a duration without trailing zero units.
func brief(d time.Duration) string {
	if d == year {
		return "1y"
	}
	text := d.String()
	if strings.HasSuffix(text, "m0s") {
		text = strings.TrimSuffix(text, "0s")
	}
	if strings.HasSuffix(text, "h0m") {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}
