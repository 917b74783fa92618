package importer

import (
	"cmp"
	"maps"
	"slices"
)

var whySectionIsLeftOut = map[string]string{
	"unix_http_server": "the coppice command uses a socket in the state folder",
	"inet_http_server": "Coppice has its own commands and page",
	"supervisorctl":    "use the coppice command",
	"rpcinterface":     "Coppice has no XML-RPC",
	"ctlplugin":        "use the coppice command",
	"eventlistener":    "Coppice does not speak the listener protocol; use its alerts, checks or max_memory",
	"fcgi-program":     "Coppice opens no FastCGI socket; run the program through spawn-fcgi -n",
}

var whyKeyIsLeftOut = map[string]string{
	"minfds":    "use limits.nofile",
	"minprocs":  "use limits.nproc",
	"serverurl": "Coppice has no XML-RPC",
}

// noteLeftOut notes a section that is not converted, or else each of its keys that
// no converter has taken.
func noteLeftOut(r *report, s *section) {
	kind, _ := s.kind()
	if !slices.Contains([]string{"program", "group", "supervisord", "include", defaultHeader}, kind) {
		r.note(s.place, "the section %s is left out: %s", show(s.header), cmp.Or(whySectionIsLeftOut[kind], "supervisord has no such section either"))
		return
	}
	for _, key := range slices.Sorted(maps.Keys(s.settings)) {
		why := "Coppice has nothing like it"
		if kind == "supervisord" {
			why = "it is about supervisord itself"
		}
		if kind == "supervisord" && (key == "umask" || key == "directory") {
			why = "with nodaemon, supervisord ignores it too"
		}
		if !s.taken[key] {
			r.note(s.settings[key].place, "%s is left out: %s", show(key), cmp.Or(whyKeyIsLeftOut[key], why))
		}
	}
}
