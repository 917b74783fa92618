package importer

import (
	"cmp"
	"maps"
	"slices"
	"strings"
)

// controlSections are about the ways to talk to supervisord, and run nothing.
var controlSections = []string{"unix_http_server", "inet_http_server", "supervisorctl", "rpcinterface", "ctlplugin"}

var whyProcessIsLeftOut = map[string]string{
	"eventlistener": "Coppice does not speak the listener protocol; use its alerts, checks or max_memory",
	"fcgi-program":  "Coppice opens no FastCGI socket; run the program through spawn-fcgi -n",
}

const noEvents = "Coppice has no event listeners"

var whyProgramKeyIsLeftOut = map[string]string{
	"serverurl":               "Coppice has no XML-RPC",
	"stdout_events_enabled":   noEvents,
	"stderr_events_enabled":   noEvents,
	"stdout_capture_maxbytes": noEvents,
	"stderr_capture_maxbytes": noEvents,
}

const onlyAsDaemon = "with nodaemon, supervisord ignores it too"

var whyMainKeyIsLeftOut = map[string]string{
	"umask":       onlyAsDaemon,
	"directory":   onlyAsDaemon,
	"childlogdir": "output without a file of its own is in the state folder; see `coppice logs`",
	"strip_ansi":  "log files hold the output as it was",
}

// noteLeftOut notes a section that is not converted, or else its keys that no converter
// has taken.
func noteLeftOut(r *report, s *section) {
	switch kind, _ := s.kind(); {
	case kind == "supervisord":
		noteKeysLeftOut(r, s, whyMainKeyIsLeftOut, "Coppice has its own log, pidfile and name")
	case slices.Contains([]string{"program", "group", "include", defaultHeader}, kind):
		noteKeysLeftOut(r, s, whyProgramKeyIsLeftOut, "supervisord makes no use of it here either")
	case whyProcessIsLeftOut[kind] != "":
		r.urge(s.place, "the section %s is left out: %s", show(s.header), whyProcessIsLeftOut[kind])
	case slices.Contains(controlSections, kind):
		r.note(s.place, "the section %s is left out: use the coppice command, or its page", show(s.header))
	default:
		r.note(s.place, "the section %s is left out: supervisord has no such section either", show(s.header))
	}
}

// noteKeysLeftOut makes one note for all the keys of a section that share a reason.
func noteKeysLeftOut(r *report, s *section, reasons map[string]string, otherwise string) {
	byReason := map[string][]*setting{}
	for _, each := range slices.SortedFunc(maps.Values(s.settings), func(a, b *setting) int {
		return cmp.Or(cmp.Compare(a.file, b.file), a.line-b.line)
	}) {
		// Leaving out a feature that is switched off changes nothing.
		word := strings.ToLower(each.text())
		off := reasons[each.key] != "" && reasons[each.key] != onlyAsDaemon && slices.Contains(no, word)
		if why := cmp.Or(reasons[each.key], otherwise); !s.taken[each.key] && !off {
			byReason[why] = append(byReason[why], each)
		}
	}
	for _, why := range slices.Sorted(maps.Keys(byReason)) {
		var keys []string
		for _, each := range byReason[why] {
			keys = append(keys, show(each.key))
		}
		verb := " is"
		if len(keys) > 1 {
			verb = " are"
		}
		r.note(byReason[why][0].place, "%s left out: %s", strings.Join(keys, ", ")+verb, why)
	}
}
