package systemd_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/text"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/await"
	"coppice/internal/testing/testhost"
	"coppice/internal/testing/testsystemd"
)

// notStarted has the reason for each sample that cannot be started on test hosts.
var notStarted = map[string]string{}

// sample is a definition that the manual or examples/ shows.
type sample struct {
	// name is its file, and for a block of a page also the name of its first table.
	name, text string
	// example is the file under examples/ that it is or adds to, if any.
	example string
	def     *apptree.Definition
}

var (
	addition   = regexp.MustCompile(`\A# Add to (\S+)\n`)
	firstTable = regexp.MustCompile(`(?m)^\[+([^\]]+)\]`)
)

func findSamples(t *testing.T) (samples []sample) {
	source := os.DirFS("../..")
	read := func(name string) []byte {
		data, err := fs.ReadFile(source, name)
		if err != nil {
			t.Fatal(err)
		}
		return data
	}
	visit := func(name string, _ fs.DirEntry, err error) error {
		switch path.Ext(name) {
		case ".toml":
			samples = append(samples, sample{name: name, text: string(read(name)), example: name})
		case ".md":
			for _, block := range tomlBlocks(read(name)) {
				s := sample{name: name, text: block}
				if table := firstTable.FindStringSubmatch(block); table != nil {
					s.name += ":" + table[1]
				}
				if match := addition.FindStringSubmatch(block); match != nil {
					s.example, s.text = match[1], string(read(match[1]))+block
				}
				samples = append(samples, s)
			}
		}
		return err
	}
	for _, root := range []string{"README.md", "docs", "examples"} {
		if err := fs.WalkDir(source, root, visit); err != nil {
			t.Fatal(err)
		}
	}
	for i, s := range samples {
		samples[i].def = parse(t, s.name, s.text)
	}
	return samples
}

func tomlBlocks(page []byte) (blocks []string) {
	_ = ast.Walk(goldmark.DefaultParser().Parse(text.NewReader(page)), func(node ast.Node, entering bool) (ast.WalkStatus, error) {
		if block, ok := node.(*ast.FencedCodeBlock); ok && entering && string(block.Language(page)) == "toml" {
			blocks = append(blocks, string(block.Lines().Value(page)))
		}
		return ast.WalkContinue, nil
	})
	return blocks
}

func parse(t *testing.T, name, source string) *apptree.Definition {
	t.Helper()
	def, err := apptree.Parse(name, []byte(source))
	if err != nil {
		t.Fatal(err)
	}
	return def
}

// TestEveryDefinitionStarts installs each sample as the manual says to. Those for one
// machine take turns on one test host, and those for several on a group of them.
func TestEveryDefinitionStarts(t *testing.T) {
	t.Parallel()
	testsystemd.Require(t, "dpkg", "python3", "nginx", "redis-server", "pg_isready", "curl", "openssl", "go")
	samples := findSamples(t)
	for name := range notStarted {
		if !slices.ContainsFunc(samples, func(s sample) bool { return s.name == name }) {
			t.Errorf("there is no sample %s; remove it from notStarted", name)
		}
	}
	groups := map[string][]sample{}
	for _, s := range samples {
		switch {
		case notStarted[s.name] != "":
			t.Logf("%s is not started: %s", s.name, notStarted[s.name])
		case len(s.def.Hosts) == 1:
			groups["one host"] = append(groups["one host"], s)
		default:
			groups["several hosts"] = append(groups["several hosts"], s)
		}
	}
	if len(groups) != 2 {
		t.Fatalf("the search has missed samples: it found %d", len(samples))
	}
	for name, group := range groups {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hosts := bootFor(t, group)
			for _, s := range group {
				t.Run(s.name, func(t *testing.T) { trySample(t, s, hosts[:len(s.def.Hosts)]) })
			}
		})
	}
}

// bootFor returns enough hosts for each of the samples, with the package installed.
func bootFor(t *testing.T, samples []sample) (hosts []*testsystemd.Host) {
	shared := testsystemd.SharedFolder(t)
	deb := testsystemd.Share(t, shared, builtFile(t, "coppice_"+oldVersion+"*.deb"))
	testsystemd.Share(t, shared, "testdata/stand-in.py")
	network := testhost.New(t)
	for _, s := range samples {
		for len(hosts) < len(s.def.Hosts) {
			h := testsystemd.Boot(t, network, fmt.Sprint("machine", len(hosts)+1), shared)
			// A machine that is a container may tell dpkg to leave documentation out.
			h.MustRun("dpkg", "--no-triggers", "--path-include=/usr/share/doc/*", "--install", deb)
			hosts = append(hosts, h)
		}
	}
	return hosts
}

func trySample(t *testing.T, s sample, booted []*testsystemd.Host) {
	hosts := map[apptree.HostName]*testsystemd.Host{}
	for i, name := range s.def.HostOrder {
		hosts[name] = booted[i].For(t)
	}
	def := parse(t, s.name, mapOntoHosts(s.def, hosts))
	asker := hosts[def.Cluster.Deciders[0]]
	t.Cleanup(func() {
		if t.Failed() {
			shown, _ := asker.RunFor(await.Limit, "sh", "-c", "coppice status; coppice events | tail -n 30")
			t.Logf("%s%s", shown.Stdout, shown.Stderr)
		}
		for _, root := range slices.Backward(def.Roots) {
			if stdout, stderr, code := asker.Run("coppice", "stop", string(root.Name), "--timeout", "50s"); code != 0 {
				t.Errorf("%s does not stop: %s%s", root.Name, stdout, stderr)
			}
		}
		for _, h := range hosts {
			h.MustRun("sh", "-ec", forgetCluster)
		}
	})
	for name, h := range hosts {
		if s.example != "" && path.Dir(s.example) != "examples" {
			h.MustRun("cp", "-r", "/usr/share/doc/coppice/"+path.Dir(s.example)+"/.", "/etc/coppice")
		}
		h.WriteFile("/etc/coppice/coppice.toml", def.Source)
		h.WriteFile("/etc/default/coppice", "COPPICE_OPTIONS=--host "+string(name)+"\n")
		furnisher{t: t, h: h, name: name, def: def}.furnish()
	}
	asker.MustRun("coppice", "keys", "/etc/coppice/coppice.toml", "--out", testsystemd.Shared+"/keys")
	for name, h := range hosts {
		h.MustRun("cp", "-pr", testsystemd.Shared+"/keys/"+string(name), "/etc/coppice/keys")
		h.MustRun(append([]string{"systemctl", "start"}, daemonsOf(def, name)...)...)
	}
	awaitSteady(t, asker)
}

// forgetCluster leaves a host as the package's installation did, but for the stand-ins.
// The guard outlives its unit, in the unit's cgroup.
const forgetCluster = `systemctl stop coppice-monitor coppice-decider
group=/sys/fs/cgroup/system.slice/coppice-monitor.service
while grep -qs 'populated 1' $group/cgroup.events; do
	cat $(find $group -name cgroup.procs) | xargs -r kill -KILL || true
	sleep 0.05
done
rm -rf /etc/coppice /var/lib/coppice /run/coppice /etc/systemd/system/*.service.d ` + testsystemd.Shared + `/keys
systemd-tmpfiles --create coppice.conf`

// daemonsOf gives a witness no monitor, as the manual says.
func daemonsOf(def *apptree.Definition, host apptree.HostName) []string {
	if !slices.Contains(def.Cluster.Deciders, host) {
		return []string{monitor}
	}
	for _, p := range def.Processes {
		if slices.Contains(p.Hosts, host) {
			return []string{decider, monitor}
		}
	}
	return []string{decider}
}

// awaitSteady waits until all is as wanted and stays so. One look would pass a process
// that counts as up from its exec, and then exits.
func awaitSteady(t *testing.T, h *testsystemd.Host) {
	const steadyFor = time.Second
	var running string
	var since time.Time
	err := await.Pace{Every: steadyFor / 2, Limit: 3 * time.Minute}.Poll(func() error {
		// Waiting here spares a busy machine most of the polls.
		stdout, _, _ := h.Run("sh", "-c", "coppice wait --timeout 5s >/dev/null; coppice status --json")
		var status api.Status
		_ = json.Unmarshal([]byte(stdout), &status) // no answer is a status that is not as wanted
		var now strings.Builder
		for _, p := range status.Processes {
			if p.State == aggregate.Untrusted || p.Restarts > 2 {
				return await.Abort(fmt.Errorf("%s keeps failing: %s", p.Name, p.LastExit))
			}
			fmt.Fprintln(&now, p.Name, p.Incarnation)
		}
		if !status.AsWanted || slices.ContainsFunc(status.Hosts, func(host api.Host) bool { return host.State != aggregate.Up }) {
			running = ""
			return fmt.Errorf("not all is as wanted, or not every host is up: %.200s", stdout)
		}
		if running != now.String() {
			running, since = now.String(), time.Now()
		}
		return await.Check(time.Since(since) >= steadyFor, "the processes do not stay up")
	})
	if err != nil {
		t.Fatal(err)
	}
}
