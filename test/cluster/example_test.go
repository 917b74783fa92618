package cluster

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/testbin"
	"coppice/internal/testing/testcluster"
	"coppice/internal/testing/testhost"
)

// This one runs alone, since it compiles.
func TestFailoverExample(t *testing.T) {
	testhost.New(t) // skips where there can be no hosts
	output, err := exec.Command("go", "run", "-buildvcs=false", "coppice/examples/failover").CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	pages := regexp.MustCompile(`hello from h\d`).FindAllString(string(output), -1)
	if len(pages) != 3 || pages[0] == pages[1] || pages[1] != pages[2] {
		t.Errorf("the client saw %q, want one move:\n%s", pages, output)
	}
}

// remoteTools stand in for ssh and scp. Each host's files are under its own folder.
const remoteTools = `set -e
ssh() { mkdir -p "$ROOTS/${1#root@}/usr/local/bin" "$ROOTS/${1#root@}/var/log" "$ROOTS/${1#root@}$4"; }
scp() { test $# = 2 || shift; to=${2#root@}; cp -pr "$1" "$ROOTS/${to%%:*}${to#*:}"; }
`

func TestManualLeadsToAFailover(t *testing.T) {
	t.Parallel()
	manual, manualErr := os.ReadFile("../../docs/clusters.md")
	definition, definitionErr := os.ReadFile("../../examples/failover/failover.toml")
	c := prepare(t, testcluster.Options{Definition: string(definition), Bystanders: []apptree.HostName{"desk"}})
	c.Must(manualErr, definitionErr)
	c.Files.Write("work/failover.toml", string(definition))
	c.Must(os.Link(filepath.Join(testbin.Dir(t), "coppice"), c.Files.Path("work/coppice")))

	follow := func(h *host, heading string) string {
		_, script, found := strings.Cut(string(manual), "# "+heading+"\n")
		if script, _, _ = strings.Cut(script, "```"); !found {
			t.Fatalf("the manual has no block %q", heading)
		}
		root := c.Files.Path("roots/" + h.Name)
		script = strings.NewReplacer(" /etc/coppice/", " "+root+"/etc/coppice/", "/var/log/coppice.log", h.LogPath).Replace(script)
		return c.Run(h, "env", "-C", c.Files.Path("work"), "ROOTS="+c.Files.Path("roots"), "COPPICE_STATE="+h.State, "no_proxy=*",
			"PATH="+root+"/usr/local/bin:"+os.Getenv("PATH"), "sh", "-c", remoteTools+script)
	}
	follow(c.Host("desk"), "On your workstation")
	for _, h := range c.Hosts {
		follow(h, "On each host")
	}
	page := regexp.MustCompile(`hello from (h\d)`).FindStringSubmatch(follow(c.H(3), "On any host"))
	if page == nil {
		t.Fatal("there is no page")
	}
	lost := c.Host(apptree.HostName(page[1]))
	c.Must(lost.PowerOff())
	status := c.Status.Await("the site has moved", func(s *api.Status) bool { return s.AsWanted && string(processIn(s, "web").Host) != lost.Name })
	next := c.Host(processIn(status, "web").Host)
	c.Contains(follow(next, "On any host"), "hello from "+next.Name)
}
