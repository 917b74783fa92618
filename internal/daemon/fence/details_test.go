package fence

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestInputTakesOnlyPlainParameterNames(t *testing.T) {
	for key, plain := range map[string]bool{"az-AZ_09": true, "": false, "a b": false, "a:": false, "a[": false, "a{": false} {
		if _, err := agentInput("h1", off("", params{key: "x"})); (err == nil) != plain {
			t.Errorf("the name %q gives %v", key, err)
		}
	}
}

func TestInputEnvironmentLacksOnlyTheServiceManagersVariables(t *testing.T) {
	t.Setenv("WATCHDOG_USEC", "1")
	t.Setenv("KEPT", "kept")
	agent := mock(t, `printf %s "$WATCHDOG_USEC$KEPT" > "$0.env"`)
	must(t, Run(t.Context(), "h1", off(agent, nil)))
	expectFile(t, agent+".env", "kept")
}

func TestFailuresOfASilentOrMissingAgentNameTheCause(t *testing.T) {
	agent := mock(t, "exit 2")
	t.Setenv("PATH", filepath.Dir(agent))
	if err := Run(t.Context(), "h1", off(filepath.Base(agent), nil)); err == nil || !strings.HasSuffix(err.Error(), "exit status 2") {
		t.Errorf("a silent agent on PATH gives %v", err)
	}
	must(t, os.Remove(agent))
	expectError(t, Run(t.Context(), "h1", off(agent, nil)), "no such file")
}

func TestSecretsAreHiddenHoweverShortAndWhereverTheyStand(t *testing.T) {
	transcript := newTranscript(params{"password": "7"})
	_, _ = transcript.Write([]byte("7 is wrong"))
	if got := transcript.redacted(); got != "*** is wrong" {
		t.Errorf("got %q", got)
	}
}

func TestFailuresForWantOfDescriptorsAreErrorsAtEveryStep(t *testing.T) {
	agent := off(mock(t, "exit 0"), nil)
	// The first call lets the runtime open what it keeps for good.
	must(t, Run(t.Context(), "h1", agent))
	var usual syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &usual))
	defer func() { must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &usual)) }()
	for limit := range usual.Cur {
		must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: limit, Max: usual.Max}))
		err := Run(t.Context(), "h1", agent)
		if err == nil {
			return
		}
		expectError(t, err, "too many open files")
	}
}
