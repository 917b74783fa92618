package systemd_test

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"coppice/apptree"
	"coppice/internal/testing/testsystemd"
)

const (
	standInServer   = "/usr/bin/python3 " + testsystemd.Shared + "/stand-in.py"
	standInWatchdog = "/run/stand-in-watchdog"
)

// mapOntoHosts returns the text of a definition with the test hosts' addresses, and with
// nothing that names a device or a server of the real world.
func mapOntoHosts(def *apptree.Definition, hosts map[apptree.HostName]*testsystemd.Host) string {
	var pairs []string
	replace := func(old, replacement string) {
		if old != "" {
			pairs = append(pairs, `"`+old+`"`, `"`+replacement+`"`, `'`+old+`'`, `'`+replacement+`'`)
		}
	}
	for name, host := range def.Hosts {
		if ip := hosts[name].Machine.IP.String(); name != apptree.LocalHost {
			replace(host.Address, ip)
			replace(host.Endpoint(), ip)
		}
		replace(host.Watchdog, standInWatchdog)
	}
	for _, alert := range def.Alerts {
		replace(alert.Webhook, "http://127.0.0.1:9/")
	}
	for _, p := range def.Processes {
		if p.Agent.Type == "Filesystem" {
			replace(p.Agent.Params["device"], "tmpfs")
			replace(p.Agent.Params["fstype"], "tmpfs")
		}
	}
	if !strings.Contains(def.Source, "\nlease") {
		// A busy machine must not cost a host its lease.
		pairs = append(pairs, "[cluster]\n", "[cluster]\nlease = \"6s\"\n")
	}
	return strings.NewReplacer(pairs...).Replace(def.Source)
}

// furnisher gives a host what a definition takes for granted: users, folders, files,
// interfaces, and a stand-in for each program or unit that the machine lacks.
type furnisher struct {
	t    *testing.T
	h    *testsystemd.Host
	name apptree.HostName
	def  *apptree.Definition
}

func (f furnisher) furnish() {
	for _, host := range f.def.Hosts {
		if host.Watchdog != "" && host.Watchdog != standInWatchdog {
			f.t.Fatalf("host %s would open the real watchdog %s", host.Name, host.Watchdog)
		}
		if host.Watchdog != "" {
			f.h.WriteFile(standInWatchdog, "")
		}
		if host.Fence != nil {
			f.writeProgram(host.Fence.Agent, "exit 1")
		}
	}
	for _, node := range f.def.Nodes {
		if p := node.Process; p != nil && slices.Contains(p.Hosts, f.name) {
			f.addSurroundings(p)
			f.addPrograms(p)
		}
	}
}

func (f furnisher) shell(script string, args ...string) {
	f.t.Helper()
	f.h.MustRun(append([]string{"sh", "-ec", script, "furnish"}, args...)...)
}

func (f furnisher) addSurroundings(p *apptree.Process) {
	if p.User != "" {
		f.shell(`id "$1" || useradd --system "$1"`, p.User)
	}
	if p.Group != "" {
		f.shell(`getent group "$1" || groupadd --system "$1"`, p.Group)
	}
	if path.IsAbs(p.Dir) && !f.preparesItself() {
		f.shell(`test -d "$1" || install -d -o "$2" "$1"`, p.Dir, cmp.Or(p.User, "root"))
	}
	for _, file := range p.EnvFiles {
		if !file.Optional {
			f.h.WriteFile(inFolderOf(p, file.Path), "STAND_IN=yes\n")
		}
	}
	if p.Interface != "" {
		f.shell(`ip link show "$1" || { ip link add "$1" type veth peer name "to-$1"; ip link set "to-$1" up; ip link set "$1" up; }`, p.Interface)
	}
}

// preparesItself reports whether a oneshot may make the folders and programs of the others.
func (f furnisher) preparesItself() bool {
	return slices.ContainsFunc(f.def.Nodes, func(n *apptree.Node) bool { return n.Process != nil && n.Process.Oneshot })
}

func inFolderOf(p *apptree.Process, file string) string {
	for _, folder := range []string{p.Dir, "/etc/coppice"} {
		if !path.IsAbs(file) {
			file = path.Join(folder, file)
		}
	}
	return file
}

func (f furnisher) addPrograms(p *apptree.Process) {
	var signs []string
	helpers := [][]string{p.StopCommand}
	for _, probe := range probesOf(p) {
		helpers = append(helpers, probe.Command)
		if sign := signFor(probe); sign != "" && !slices.Contains(signs, sign) {
			signs = append(signs, sign)
		}
	}
	if p.Ready.File != "" {
		signs = append(signs, "file:"+p.Ready.File)
	}
	if slices.ContainsFunc(signs, func(sign string) bool { return strings.HasPrefix(sign, "https:") }) {
		f.addCertificate(p)
	}
	server := standInServer + " " + strings.Join(signs, " ")
	if p.Oneshot {
		server = "/bin/true"
	}
	f.addIfMissing(p, p.Command, "exec "+server)
	for _, helper := range helpers {
		f.addIfMissing(p, helper, "exit 0")
	}
	if p.Agent.Type == "Filesystem" {
		// The agent insists on it, and a test must load no module.
		f.writeProgram("/usr/sbin/modprobe", "exit 0")
	}
	if p.Unit != "" {
		f.shell(`unit=/usr/lib/systemd/system/$1; cp "$2/$1" "$unit" || printf '[Service]\nExecStart=%s\n' "$3" >"$unit"; systemctl daemon-reload`,
			p.Unit, testsystemd.Stock, server)
	}
}

// addCertificate makes the stand-in's certificate, and puts it where the probes look for an authority.
func (f furnisher) addCertificate(p *apptree.Process) {
	f.shell(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=stand-in \
		-addext "subjectAltName=IP:127.0.0.1,IP:$1,DNS:localhost" -keyout /etc/stand-in.key -out /etc/stand-in.pem
		chmod 644 /etc/stand-in.key`, f.h.Machine.IP.String())
	for _, probe := range probesOf(p) {
		if probe.CA != "" {
			f.shell(`install -D -m 644 /etc/stand-in.pem "$1"`, inFolderOf(p, probe.CA))
		}
	}
}

func probesOf(p *apptree.Process) []apptree.Probe {
	probes := []apptree.Probe{p.Ready.Probe}
	for _, check := range p.Checks {
		probes = append(probes, check.Probe)
	}
	return probes
}

// signFor returns the argument with which the stand-in passes a probe of the network.
func signFor(probe apptree.Probe) string {
	if _, port, err := net.SplitHostPort(probe.TCP); err == nil {
		return "http:" + port
	}
	if target, err := url.Parse(strings.ReplaceAll(probe.HTTP, "{address}", "host")); err == nil && probe.HTTP != "" {
		return target.Scheme + ":" + cmp.Or(target.Port(), map[string]string{"http": "80", "https": "443"}[target.Scheme])
	}
	return ""
}

var firstWord = regexp.MustCompile(`\A\s*(?:exec\s+)?(\S+)`)

// addIfMissing stands in for the program of a command, unless the real one is there.
func (f furnisher) addIfMissing(p *apptree.Process, command []string, script string) {
	if len(command) == 0 {
		return
	}
	program := command[0]
	if program == "/bin/sh" && len(command) == 3 {
		program = firstWord.FindStringSubmatch(command[2])[1]
	}
	switch {
	case program == "go":
		f.lendGo()
		return
	case strings.Contains(program, "/") && !path.IsAbs(program):
		if f.preparesItself() {
			return
		}
		program = inFolderOf(p, program)
	}
	const find = `PATH=$2 command -v "$1"`
	if _, _, code := f.h.Run("sh", "-c", find, "find", program, cmp.Or(p.Env["PATH"], "/usr/local/bin:/usr/sbin:/usr/bin")); code != 0 {
		f.t.Logf("%s on %s is a stand-in", program, f.name)
		f.writeProgram(program, script)
		f.t.Cleanup(func() { f.h.MustRun("rm", "-f", programPath(program)) })
	}
}

func programPath(program string) string {
	if path.IsAbs(program) {
		return program
	}
	return "/usr/local/bin/" + program
}

func (f furnisher) writeProgram(program, script string) {
	f.shell(`rm -f "$1"`, programPath(program)) // it may be a link to a program with other uses
	f.h.WriteFile(programPath(program), fmt.Sprintf("#!/bin/sh\n%s\n", script))
	f.h.MustRun("chmod", "755", programPath(program))
}

// lendGo puts the machine's Go on the host's PATH. What that has compiled already is in
// the host's overlay too, and spares it the standard library.
func (f furnisher) lendGo() {
	output, err := exec.Command("go", "env", "GOROOT", "GOCACHE").Output()
	if err != nil {
		f.t.Fatal(err)
	}
	root, cache, _ := strings.Cut(strings.TrimSpace(string(output)), "\n")
	f.shell(`ln -sf "$1/bin/go" /usr/local/bin/go; mkdir -p /root/.cache; test -e /root/.cache/go-build || ln -s "$2" /root/.cache/go-build`, root, cache)
}
