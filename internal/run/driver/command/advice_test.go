package command

import (
	"testing"

	"coppice/apptree"
	"coppice/detector"
)

func TestAdviceOnExit(t *testing.T) {
	for advised, specs := range map[bool][]apptree.Process{
		true:  {{Restart: apptree.RestartAlways}},
		false: {{Restart: apptree.RestartOnFailure}, {Restart: apptree.RestartAlways, Oneshot: true}, {Restart: apptree.RestartAlways, Pidfile: "pid"}},
	} {
		for _, spec := range specs {
			if advice := adviceOnExit(&spec, detector.Exit{Known: true}, 0); (advice != "") != advised {
				t.Errorf("%+v: got %q", spec, advice)
			}
		}
	}
}
