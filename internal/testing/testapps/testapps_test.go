package testapps

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"coppice/internal/testing/apptrace"
	"coppice/internal/testing/testdir"
)

// recorder ends its goroutine on a failure, and leaves the real test alone.
type recorder struct {
	testing.TB
	failure string
}

func (r *recorder) Fatalf(format string, args ...any) {
	r.failure = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

// restartOfDB has db restart on its host between times 4 and 8, while web ticks on.
const restartOfDB = `1 h1 db 1 10 start
2 h2 web 1 10 start
3 h1 db 1 10 ready
5 h1 db 1 10 stopping
6 h1 db 1 10 stop
7 h1 db 2 11 start
8 h1 db 2 11 ready
9000000000000000000 h2 web 1 10 alive
`

func follow(t testing.TB, trace string) *Observer {
	return Follow(t, testdir.New(t).Write("trace", strings.ReplaceAll(trace, " ", "\t")))
}

func TestEachAssertionCanPassAndFail(t *testing.T) {
	old, db := apptrace.Entry{Name: "db", Host: "h1", Incarnation: 1}, []string{"db"}
	for want, assert := range map[string]func(*Observer){
		"": func(o *Observer) {
			o.Undisturbed(4, 0, "web")
			o.NotStarted(4, "web")
			o.Steps(4, db, Stopping("db"), Starting("db"))
			o.Saw(7, "db start, db ready")
			o.Changed(4, "db stop h1", "db start h1")
			o.Replaced(old)
		},
		"were to be left alone": func(o *Observer) { o.Undisturbed(4, 0) },
		"was not to start":      func(o *Observer) { o.NotStarted(4, "db") },
		"the steps are":         func(o *Observer) { o.Steps(4, db, Starting("db")) },
		"got db start":          func(o *Observer) { o.Saw(7, "") },
		"the applications saw":  func(o *Observer) { o.Changed(4, "db stop h1", "db start h2") },
		"has not moved":         func(o *Observer) { o.Moved(old) },
		"has never started":     func(o *Observer) { o.CopyOf("api") },
	} {
		r := &recorder{TB: t}
		var asserting sync.WaitGroup
		asserting.Go(func() { assert(follow(r, restartOfDB)) })
		asserting.Wait()
		if (r.failure == "") != (want == "") || !strings.Contains(r.failure, want) {
			t.Errorf("the failure is %q, want %q", r.failure, want)
		}
	}
}

func TestTheVerdictFindsTwoCopies(t *testing.T) {
	if _, err := follow(t, restartOfDB).Verdict(); err != nil {
		t.Error(err)
	}
	if _, err := follow(t, restartOfDB+"9 h1 db 1 10 alive\n").Verdict(); err == nil {
		t.Error("the old copy has outlived the start of the new one, unnoticed")
	}
}
