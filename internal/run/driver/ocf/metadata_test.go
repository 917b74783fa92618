package ocf

import (
	"fmt"
	"testing"
	"time"

	"coppice/internal/testing/expect"
)

func TestTimeoutsInMetaData(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"20": 20 * time.Second, "20s": 20 * time.Second, " 2 Min ": 2 * time.Minute, "1.5m": 90 * time.Second, "500ms": 500 * time.Millisecond,
		"2d": longestSuggestion, "99999999999999999999999": longestSuggestion,
		"": 0, "0": 0, "-5s": 0, "soon": 0, "5 parsecs": 0, "1.2.3": 0, "${timeout}": 0,
	} {
		expect.Equal(t, text, parseTimeout(text), want)
	}
}

func TestMetaDataAsAgentsPrintIt(t *testing.T) {
	meta, err := parseMetaData(`agent: 3: frob: not found
<?xml version="1.0" encoding="ISO-8859-1"?>
<!DOCTYPE resource-agent SYSTEM "ra-api-1.dtd">
<resource-agent name="x"><longdesc>this & that, caf` + "\xe9" + `</longdesc>
<parameters>
<parameter name="given" required="1"/>
<parameter name="needed" required="1"><content type="string" default=""/></parameter>
<parameter name="defaulted" required="1"><content default="5"/></parameter>
<parameter name="former" required="1"><deprecated/></parameter>
<parameter name="optional" required="0"/>
</parameters><actions>
<action name="monitor" timeout="90s" role="Promoted"/>
<action name="monitor" timeout="30s" depth="0"/>
<action name="monitor" timeout="60s" depth="10"/>
<action name="start" timeout="40s" depth="10"/>
</actions></resource-agent>
usage: <agent>`)
	if err != nil {
		t.Fatal(err)
	}
	expect.Equal(t, "the timeouts", fmt.Sprint(meta.timeout(Monitor), meta.timeout(Start), meta.timeout(Stop)), "30s 40s 0s")
	expect.Equal(t, "what is missing", fmt.Sprint(meta.missing(map[string]string{ParamPrefix + "given": ""})), "[needed]")

	for _, nonsense := range []string{"", "usage: x start|stop", "<resource-agent><actions", "<resource-agent>\x00"} {
		if _, err := parseMetaData(nonsense); err == nil {
			t.Errorf("%q was taken for meta-data", nonsense)
		}
	}
}
