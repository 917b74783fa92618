package signame

import "testing"

func TestEverySpellingGivesOneName(t *testing.T) {
	for text, want := range map[string]string{
		"HUP": "HUP", "sigusr1": "USR1", "9": "KILL", "RTMIN": "RTMIN", "SIGRTMIN+3": "RTMIN+3", "rtmax-1": "RTMIN+29", "64": "RTMIN+30",
		"": "", "0": "", "32": "", "65": "", "SIG": "", "SIG9": "", "web": "", "RTMIN+31": "",
	} {
		if sig, err := Parse(text); Of(sig) != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q and %v; want %q", text, Of(sig), err, want)
		}
	}
}
