package apptree

import (
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Resource names a limit of setrlimit(2), in lower case and without RLIMIT_.
type Resource string

// Unlimited stands for "unlimited" in a Limit.
const Unlimited uint64 = math.MaxUint64

// Limit is one entry of the key `limits`.
type Limit struct {
	Soft uint64 `cbor:"1,keyasint,omitempty"`
	Hard uint64 `cbor:"2,keyasint,omitempty"`
}

// CPUBound holds the key `max_cpu`. The zero value is no bound.
type CPUBound struct {
	// Percent is of one core.
	Percent int           `cbor:"1,keyasint,omitempty"`
	For     time.Duration `cbor:"2,keyasint,omitempty"`
}

var (
	// Linux ignores rss and locks.
	sizedResources   = []string{"as", "core", "data", "fsize", "memlock", "msgqueue", "stack"}
	countedResources = []string{"cpu", "nice", "nofile", "nproc", "rtprio", "rttime", "sigpending"}
	// timedResources has the unit in which the kernel counts each.
	timedResources = map[string]time.Duration{"cpu": time.Second, "rttime": time.Microsecond}

	limitsSection = section{keys: slices.Concat(sizedResources, countedResources)}
	limitSection  = section{keys: []string{"soft", "hard"}}
	cpuSection    = section{keys: []string{"percent", "for"}}
)

// readLimits, like readEnv, returns a function that adds to what [defaults] has set.
func readLimits(r *reader, v value) func(*Process) {
	limits := map[Resource]Limit{}
	for _, entry := range r.table(v, limitsSection).entries() {
		if slices.Contains(limitsSection.keys, entry.key) {
			limits[Resource(entry.key)] = readLimit(r, entry)
		}
	}
	return func(p *Process) {
		if p.Limits == nil && len(limits) > 0 {
			p.Limits = make(map[Resource]Limit, len(limits))
		}
		maps.Copy(p.Limits, limits)
	}
}

func readLimit(r *reader, v value) Limit {
	resource := v.key
	if !v.isTable() {
		both := readAmount(r, v, resource)
		return Limit{Soft: both, Hard: both}
	}
	t, before := r.table(v, limitSection), r.faults.count()
	if t.lacks("soft") || t.lacks("hard") {
		r.faults.refuse(v, "the table needs both soft and hard; add the other, or write one value for both")
	}
	var limit Limit
	read := func(r *reader, v value) uint64 { return readAmount(r, v, resource) }
	limit.Hard = Unlimited
	optional(r, t, "soft", &limit.Soft, read)
	optional(r, t, "hard", &limit.Hard, read)
	if r.faults.count() == before && limit.Soft > limit.Hard {
		r.faults.refuse(v, "soft is above hard; lower it, or raise hard")
	}
	return limit
}

func readAmount(r *reader, v value, resource string) uint64 {
	count, isNumber := v.data.(int64)
	_, isText := v.data.(string)
	switch {
	case r.isWord(v, "unlimited") || r.isWord(v, "infinity"):
		return Unlimited
	case isText && timedResources[resource] != 0:
		return readTimeLimit(r, v, timedResources[resource])
	case isNumber && count == 0:
		return 0
	case slices.Contains(sizedResources, resource):
		return uint64(r.size(v))
	case !isNumber:
		r.faults.wrongType(v, `a whole number without quotes, or "unlimited"`)
	case count < 0:
		r.faults.refuse(v, `%d is negative; use 0 or more, or "unlimited"`, count)
	default:
		return uint64(count)
	}
	return 0
}

// readTimeLimit rounds up, and counts a bare number in the kernel's unit, as systemd does.
func readTimeLimit(r *reader, v value, unit time.Duration) uint64 {
	r.lenient = true
	text, _ := v.data.(string)
	if count, err := strconv.ParseUint(strings.TrimSpace(text), 10, 63); err == nil {
		return count
	}
	return uint64((durationOrZero(r, v) + unit - 1) / unit)
}

// A single letter is binary, as it is for systemd.
var sizeUnits = map[string]float64{
	"b": 1,
	"k": 1 << 10, "kib": 1 << 10, "kb": 1e3,
	"m": 1 << 20, "mib": 1 << 20, "mb": 1e6,
	"g": 1 << 30, "gib": 1 << 30, "gb": 1e9,
	"t": 1 << 40, "tib": 1 << 40, "tb": 1e12,
}

// size reads a positive number of bytes.
func (r *reader) size(v value) int64 {
	const largest = 1 << 60
	text, isText := v.data.(string)
	if count, isNumber := v.data.(int64); isNumber {
		text = strconv.FormatInt(count, 10)
	} else if !isText {
		r.faults.wrongType(v, `a size in quotes, such as "512MiB"`)
		return 0
	}
	unit := strings.TrimLeft(text, "0123456789.")
	number, err := strconv.ParseFloat(strings.TrimSuffix(text, unit), 64)
	factor, known := sizeUnits[strings.ToLower(strings.TrimSpace(unit))]
	switch bytes := number * factor; {
	case err == nil && unit == "":
		r.faults.refuse(v, "a size needs a unit; write %s for bytes or %s for mebibytes", quote(text+"B"), quote(text+"MiB"))
	case err != nil || !known:
		r.faults.refuse(v, `%s is not a size; write a number and B, KiB, MiB, GiB or TiB, such as "512MiB"`, quote(text))
	case bytes < 1 || bytes > largest:
		r.faults.refuse(v, "%s is out of range; use 1B to 1048576TiB", quote(text))
	default:
		return int64(bytes)
	}
	return 0
}

func readCPUBound(r *reader, v value) CPUBound {
	if !v.isTable() {
		r.faults.wrongType(v, `a table such as { percent = 95, for = "2m" }`)
		return CPUBound{}
	}
	t := r.table(v, cpuSection)
	bound := CPUBound{For: time.Minute}
	optional(r, t, "percent", &bound.Percent, countFrom(1))
	optional(r, t, "for", &bound.For, durationWithin(100*time.Millisecond, maxDuration))
	if t.lacks("percent") {
		r.faults.refuse(v, "nothing says how much is too much; add percent, where 100 is one core")
	}
	return bound
}
