package apptree

import (
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
)

const addressPlaceholder = "{address}"

var (
	probeKeys    = []string{"http", "tcp", "command"}
	trustKeys    = []string{"verify", "ca"}
	readySigns   = slices.Concat(probeKeys, []string{"file", "delay"})
	readySection = section{keys: slices.Concat(readySigns, trustKeys)}
	checkSection = section{keys: slices.Concat(probeKeys, trustKeys, []string{"every", "timeout", "misses", "observers", "combine"})}
)

func readReady(r *reader, v value) Ready {
	if _, ok := v.data.(string); ok {
		return Ready{Kind: wordOf(ReadyNotify, ReadyExec)(r, v)}
	}
	if !v.isTable() {
		r.faults.wrongType(v, `"notify", or a table such as { tcp = "127.0.0.1:8080" }`)
		return Ready{}
	}
	t := r.table(v, readySection)
	sign := r.exactlyOne(t, readySigns)
	probe := readProbe(r, t, sign)
	switch sign.key {
	case "file":
		return Ready{Kind: ReadyFile, File: r.singleLine(sign)}
	case "delay":
		return Ready{Kind: ReadyDelay, Delay: durationOrZero(r, sign)}
	default:
		return Ready{Kind: ReadyProbe, Probe: probe}
	}
}

func (r *reader) exactlyOne(t table, keys []string) value {
	if t.lacks(keys...) {
		r.faults.refuse(t.value, "nothing says what to look for; add one of %s", strings.Join(keys, ", "))
	}
	return r.oneOf(t, keys...)
}

func readChecks(r *reader, v value) []Check {
	items, isArray := v.items()
	if !isArray {
		items = []value{v}
	}
	var checks []Check
	for _, item := range items {
		t := r.table(item, checkSection)
		c := Check{Every: time.Second, Timeout: time.Second, Misses: 3, Combine: aggregate.Majority}
		c.Probe = readProbe(r, t, r.exactlyOne(t, probeKeys))
		optional(r, t, "every", &c.Every, positiveDuration)
		optional(r, t, "timeout", &c.Timeout, positiveDuration)
		optional(r, t, "misses", &c.Misses, countFrom(1))
		optional(r, t, "observers", &c.Observers, (*reader).hostNames)
		optional(r, t, "combine", &c.Combine, operator)
		checks = append(checks, c)
	}
	return checks
}

// readProbe takes a table, and the one of its keys that says what to look for.
func readProbe(r *reader, t table, sign value) (probe Probe) {
	switch sign.key {
	case "http":
		probe.HTTP = readHTTPTarget(r, sign)
	case "tcp":
		probe.TCP = readTCPTarget(r, sign)
	case "command":
		probe.Command = r.command(sign)
	}
	for _, key := range trustKeys {
		if v := t.field(key); v.present() {
			r.lenient = true
			if sign.present() && sign.key != "http" {
				r.faults.refuse(v, "only http has a certificate to look at; remove this key")
				return probe
			}
		}
	}
	readTrust(r, t, &probe)
	return probe
}

func readTrust(r *reader, t table, probe *Probe) {
	verify := true
	optional(r, t, "verify", &verify, (*reader).boolean)
	optional(r, t, "ca", &probe.CA, (*reader).singleLine)
	probe.SkipVerify = !verify
	switch {
	case probe.CA == "":
	case t.field("verify").data == false:
		r.faults.refuse(t.field("ca"), "verify = false accepts any certificate; remove that, or this key")
	case strings.HasPrefix(strings.ToLower(probe.HTTP), "http:"):
		r.faults.refuse(t.field("ca"), "an http:// URL has no certificate, and a redirect is not followed; write https://, or remove this key")
	}
}

// readHTTPTarget does not show a wrong URL, since it may hold a password.
func readHTTPTarget(r *reader, v value) string {
	text := r.singleLine(v)
	if text != "" && !isHTTPURL(withSampleAddress(text)) {
		r.faults.refuse(v, `this is not an http or https URL; write it like "http://{address}:8080/health"`)
	}
	return text
}

func isHTTPURL(text string) bool {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return false
	}
	_, validPort := parsePort(u.Port())
	return validPort || u.Port() == ""
}

func readTCPTarget(r *reader, v value) string {
	text := r.singleLine(v)
	if text != "" && !isHostAndPort(withSampleAddress(text)) {
		r.faults.refuse(v, `%s is not a host and a port; write it like "127.0.0.1:5432" or "{address}:5432"`, quote(text))
	}
	return text
}

func isHostAndPort(text string) bool {
	host, port, err := net.SplitHostPort(text)
	_, validPort := parsePort(port)
	_, notIP := netip.ParseAddr(host)
	return err == nil && validPort && (host == "" || notIP == nil || isDNSName(host))
}

func withSampleAddress(target string) string {
	return strings.ReplaceAll(target, addressPlaceholder, "host")
}

func (p *Process) usesHostAddress() bool {
	return p.Ready.Probe.usesHostAddress() ||
		slices.ContainsFunc(p.Checks, func(c Check) bool { return c.Probe.usesHostAddress() })
}

func (p Probe) usesHostAddress() bool {
	uses := func(text string) bool { return strings.Contains(text, addressPlaceholder) }
	return uses(p.HTTP) || uses(p.TCP) || slices.ContainsFunc(p.Command, uses)
}
