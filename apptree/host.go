package apptree

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// defaultPort is where a decider listens if its host's address names no port.
const defaultPort = 7420

var (
	hostSection  = section{keys: []string{"address", "watchdog", "watchdog_timeout", "fence"}, named: true}
	fenceSection = section{keys: []string{"agent", "params", "action", "timeout"}}

	// The key folder has a folder for each host, and these names beside them.
	reservedHostNames = []string{"operator", "viewer", "ca.pem", "ca.key"}
)

// Endpoint returns host:port of the host's decider.
func (h *Host) Endpoint() string { return net.JoinHostPort(h.Address, strconv.Itoa(int(h.Port))) }

func readHost(r *reader, t table) *Host {
	h := &Host{Name: HostName(t.key), Port: defaultPort}
	if v := t.field("address"); v.present() {
		h.Address, h.Port = readHostAddress(r, v)
	}
	optional(r, t, "fence", &h.Fence, readFence)
	optional(r, t, "watchdog", &h.Watchdog, readWatchdog)
	if h.Watchdog != "" {
		h.WatchdogTimeout = 10 * time.Second
	}
	optional(r, t, "watchdog_timeout", &h.WatchdogTimeout, readWatchdogTimeout)
	if v := t.field("watchdog_timeout"); v.present() && t.lacks("watchdog") {
		r.faults.refuse(v, `the host has no watchdog; add watchdog = "/dev/watchdog", or remove this key`)
	}
	return h
}

func readHostAddress(r *reader, v value) (address string, port uint16) {
	text := r.text(v)
	if text == "" {
		return "", 0
	}
	address, portText, err := net.SplitHostPort(text)
	if err != nil {
		address, portText = text, strconv.Itoa(defaultPort)
		if strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
			address = text[1 : len(text)-1]
		}
	}
	ip, err := netip.ParseAddr(address)
	port, validPort := parsePort(portText)
	switch {
	case err != nil && !isDNSName(address), strings.ContainsFunc(ip.Zone(), notInterfaceCharacter):
		r.faults.refuse(v, `%s is not a host name or IP address; write it like "db1.example.com", "192.0.2.1:7420" or "[2001:db8::1]:7420"`, quote(text))
	case !validPort:
		r.faults.refuse(v, "%s is not a port; use 1 to 65535", quote(portText))
	case err != nil:
		return address, port
	case ip.IsUnspecified() || ip.IsMulticast():
		r.faults.refuse(v, "other hosts cannot connect to %s; give an address of this host", ip)
	default:
		return ip.Unmap().String(), port
	}
	return "", 0
}

func parsePort(text string) (uint16, bool) {
	port, err := strconv.ParseUint(text, 10, 16)
	return uint16(port), err == nil && port > 0
}

func isDNSName(name string) bool {
	labels := strings.Split(strings.TrimSuffix(name, "."), ".")
	for _, label := range labels {
		if label == "" || len(label) > 63 || label[0] == '-' || strings.ContainsFunc(label, notBare) {
			return false
		}
	}
	// A last label of digits is a mistyped IPv4 address.
	return len(name) <= 253 && strings.Trim(labels[len(labels)-1], "0123456789") != ""
}

func notInterfaceCharacter(c rune) bool { return notBare(c) && c != '.' && c != '@' }

func readWatchdog(r *reader, v value) string {
	path := r.singleLine(v)
	if path != "" && path[0] != '/' {
		r.faults.refuse(v, `%s is not an absolute path; write it like "/dev/watchdog"`, quote(path))
	}
	return path
}

func readWatchdogTimeout(r *reader, v value) time.Duration {
	timeout := durationWithin(time.Second, maxDuration)(r, v)
	if timeout%time.Second != 0 {
		r.faults.refuse(v, "a watchdog counts whole seconds; write %q", brief(timeout.Truncate(time.Second)+time.Second))
	}
	return timeout
}

func readFence(r *reader, v value) *Fence {
	t := r.table(v, fenceSection)
	f := &Fence{Action: FenceOff, Timeout: time.Minute}
	optional(r, t, "agent", &f.Agent, (*reader).singleLine)
	optional(r, t, "params", &f.Params, readFenceParams)
	optional(r, t, "action", &f.Action, wordOf(FenceOff, FenceReboot))
	optional(r, t, "timeout", &f.Timeout, positiveDuration)
	if t.lacks("agent") {
		r.faults.refuse(v, `no agent is named; add one, such as agent = "fence_ipmilan"`)
	}
	return f
}

// readFenceParams checks what becomes the key=value lines that an agent reads. A stray
// line could turn a power-off into a status query that succeeds.
func readFenceParams(r *reader, v value) map[string]string {
	var params map[string]string
	for _, entry := range r.entries(v) {
		// Errors show the table only, and so nothing of a parameter.
		param := v.at(entry)
		param.data = entry.data
		text := r.scalar(param)
		switch {
		case entry.key == "" || strings.ContainsFunc(entry.key, notBare):
			r.faults.refuse(param, "a parameter's name is not valid; use ASCII letters, digits, _ and -")
		case strings.EqualFold(entry.key, "action"):
			r.faults.refuse(param, `action cannot be a parameter; set action = "off" or "reboot" beside agent`)
		case strings.EqualFold(entry.key, "help"), strings.EqualFold(entry.key, "version"):
			r.faults.refuse(param, "with help or version an agent only prints text, and reports success; remove that parameter")
		case strings.ContainsAny(text, "\r\n"):
			r.faults.refuse(param, "a value holds a line break, and the agent reads one parameter a line; remove it")
		}
		if params == nil {
			params = map[string]string{}
		}
		params[entry.key] = text
	}
	return params
}

// checkAddresses refuses a host without an address that deciders or probes would need.
func checkAddresses(c *crossCheck) {
	users := map[HostName]*Process{}
	for _, node := range c.def.Nodes {
		if p := node.Process; p != nil && p.usesHostAddress() {
			for _, host := range p.Hosts {
				if users[host] == nil {
					users[host] = p
				}
			}
		}
	}
	for _, name := range c.def.Cluster.Deciders {
		requireAddress(c, name, "it is a decider")
		delete(users, name)
	}
	for _, name := range c.def.HostOrder {
		if p := users[name]; p != nil {
			requireAddress(c, name, fmt.Sprintf("process %s uses %s", quote(p.Name), addressPlaceholder))
		}
	}
}

func requireAddress(c *crossCheck, name HostName, because string) {
	if t := c.declared.hostTable(name); t.present() && t.lacks("address") {
		c.faults.refuse(t.value, `the host needs an address, because %s; add address = "name or IP"`, because)
	}
}
