// Package probe asks whether a job works: once it has started, by its `ready` table,
// and from then on by its checks. It serves every kind of process.
//
// A probe that the host could not make, for want of descriptors, a name server or
// the like, is marked as unmade and is never held against the job. The runner calls
// it for checks, and the drivers for readiness.
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"coppice/apptree"
	"coppice/detector"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/environment"
	"coppice/internal/run/launch"
	"coppice/internal/sys/shortage"
)

// Stall is the lateness of a timeout which shows that the monitor itself was held
// up. A probe that fails so is repeated at once.
const Stall = 500 * time.Millisecond

// Probes holds what all probes of one monitor share.
type Probes struct {
	helpers      *launch.Helpers
	environments *environment.Resolver
	names        addressBook
}

// New returns probes whose commands are run by helpers.
func New(helpers *launch.Helpers, environments *environment.Resolver) *Probes {
	return &Probes{helpers: helpers, environments: environments, names: addressBook{names: map[string]*nameEntry{}}}
}

// Target is the job that a probe asks about.
type Target struct {
	ID   job.ID
	Spec *apptree.Process
	// HostAddress replaces {address}.
	HostAddress string
}

type probeResult struct {
	ok     bool
	detail string
	took   time.Duration
	// unmade is set if the failure says nothing of the job.
	unmade error
	// peer is the address that has accepted the connection, if one has.
	peer netip.AddrPort
}

// prober runs one probe, again and again. Two runs of it never overlap.
type prober struct {
	shared *Probes
	of     Target
	probe  apptree.Probe
	// names are the hosts in a command's URLs that have been seen to resolve.
	names   []string
	learned bool
	// number is the address with which the command has passed in place of its host's name.
	number    netip.Addr
	readingCA atomic.Bool
}

func (p *prober) run(ctx context.Context, timeout time.Duration) probeResult {
	var result probeResult
	switch {
	case p.probe.HTTP != "":
		target := withAddress(p.probe.HTTP, p.of.HostAddress)
		trust, err := p.trust(ctx)
		if err != nil {
			result = p.unmade(err)
			break
		}
		result = p.connect(ctx, timeout, hostOfURL(target), "answered", func(ctx context.Context, dial detector.Dialer) error {
			return adviseOnCertificate(dial.ProbeHTTPS(ctx, target, trust))
		})
	case p.probe.TCP != "":
		target := withAddress(p.probe.TCP, p.of.HostAddress)
		host, _, _ := net.SplitHostPort(target) // the dial tells of a bad one
		result = p.connect(ctx, timeout, host, "accepted a connection", func(ctx context.Context, dial detector.Dialer) error { return dial.ProbeTCP(ctx, target) })
	default:
		result = p.command(ctx, timeout)
	}
	result.detail = detail.Sentence(result.detail)
	return result
}

func hostOfURL(text string) string {
	parsed, err := url.Parse(text)
	if err != nil {
		return ""
	}
	return parsed.Hostname()
}

func (p *prober) unmade(cause error) probeResult {
	return probeResult{detail: detail.HideSecrets(cause.Error(), p.of.Spec.Env), unmade: cause}
}

// timed makes one try. The try returns a clause which quotes its output, if it has any.
func (p *prober) timed(ctx context.Context, timeout time.Duration, passed string, try func(context.Context) (string, error)) probeResult {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	quote, err := try(ctx)
	result := probeResult{ok: err == nil, detail: passed + quote}
	switch {
	case errors.Is(err, launch.ErrSlowStart):
		result = p.unmade(fmt.Errorf("timed out after %s: %w", timeout, err))
	case launch.IsUnmade(err):
		result = p.unmade(err)
	case shortage.Behind(err) != "":
		result = p.unmade(shortage.Behind(err))
	case err != nil && time.Since(began) >= timeout:
		result.detail = "timed out after " + timeout.String() + quote
	case err != nil:
		result.detail = detail.HideSecrets(err.Error(), p.of.Spec.Env) + quote
	}
	result.took = time.Since(began)
	return result
}

// connect looks a name up first, so that the name server uses none of the job's time.
// While that gives no address, the last good one is probed.
func (p *prober) connect(ctx context.Context, timeout time.Duration, host, passed string, ask func(context.Context, detector.Dialer) error) probeResult {
	dial := detector.Dialer(new(net.Dialer).DialContext)
	var addresses []netip.Addr
	var unresolved error
	if isName(host) {
		if addresses, unresolved = p.shared.names.lookUpBriefly(ctx, host, timeout); len(addresses) == 0 {
			return p.unmade(unresolved)
		}
		dial = func(ctx context.Context, _, address string) (net.Conn, error) {
			_, port, _ := net.SplitHostPort(address) // it has a host, so it was split before
			return dialAny(ctx, addresses, port)
		}
	}
	var peer atomic.Pointer[net.TCPAddr] // an HTTP client dials on a goroutine of its own
	noting := func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err == nil {
			remote, _ := conn.RemoteAddr().(*net.TCPAddr)
			peer.Store(remote)
		}
		return conn, err
	}
	result := p.timed(ctx, timeout, passed, func(ctx context.Context) (string, error) { return "", ask(ctx, noting) })
	result.peer = peer.Load().AddrPort()
	// A host keeps its address, but any other name may have moved on with its service.
	if !result.ok && unresolved != nil && host != p.of.HostAddress {
		now, err := p.shared.names.lookUp(ctx, host, timeout)
		if err != nil || !slices.ContainsFunc(now, func(address netip.Addr) bool { return slices.Contains(addresses, address) }) {
			return p.unmade(cmp.Or(err, unresolved))
		}
	}
	return result
}

// command runs a probe command. While the host's name does not resolve, {address}
// stands for its last good IP address instead. Some commands need the name, such as
// one that checks a certificate, so a failure with the IP address counts only once
// the command has passed with it.
func (p *prober) command(ctx context.Context, timeout time.Duration) probeResult {
	p.shared.helpers.AwaitEarlier()
	address, names := p.of.HostAddress, p.names
	if isName(address) && slices.ContainsFunc(p.probe.Command, func(argument string) bool { return strings.Contains(argument, "{address}") }) {
		known, unresolved := p.shared.names.lookUpBriefly(ctx, address, timeout)
		if unresolved != nil && slices.Contains(known, p.number) {
			return p.execute(ctx, timeout, p.number.Unmap().String())
		}
		for i := 0; unresolved != nil && i < len(known); i++ {
			if result := p.execute(ctx, timeout, known[i].Unmap().String()); result.ok {
				p.number = known[i]
				return result
			}
		}
		names = append(slices.Clip(names), address)
	}
	result := p.execute(ctx, timeout, address)
	if result.ok && !p.learned {
		p.learnNames(ctx)
	}
	if !result.ok && result.unmade == nil {
		for _, name := range names {
			if _, unresolved := p.shared.names.lookUp(ctx, name, timeout); unresolved != nil {
				return p.unmade(unresolved)
			}
		}
	}
	return result
}

var hostInURL = regexp.MustCompile(`://(?:[^/@\s]*@)?([A-Za-z0-9][A-Za-z0-9._-]*)`)

// learnNames finds the names that a command depends on. One that does not resolve
// though the command passes is a mere label, as with curl --unix-socket.
func (p *prober) learnNames(ctx context.Context) {
	p.learned = true
	for _, match := range hostInURL.FindAllStringSubmatch(strings.Join(p.probe.Command, " "), -1) {
		if name := match[1]; isName(name) {
			if known, _ := p.shared.names.lookUp(ctx, name, lookupPatience); len(known) > 0 {
				p.names = append(p.names, name)
			}
		}
	}
}

func (p *prober) execute(ctx context.Context, timeout time.Duration, address string) probeResult {
	if len(p.probe.Command) == 0 {
		return probeResult{detail: "the probe is empty; give it http, tcp or command"}
	}
	resolved, err := p.shared.environments.Beside(ctx, p.of.ID, p.of.Spec)
	if err != nil {
		return p.unmade(err)
	}
	plan := p.shared.environments.Plan(p.of.ID, p.of.Spec, resolved, nil)
	plan.Command = nil
	for _, argument := range p.probe.Command {
		plan.Command = append(plan.Command, withAddress(argument, address))
	}
	return p.timed(ctx, timeout, "exited with code 0", func(ctx context.Context) (string, error) {
		exit, quote, err := p.shared.helpers.Run(ctx, plan, launch.Helper{Label: p.of.ID.String() + " probe", Secrets: resolved.Secrets, ReadOnly: true})
		if err == nil && !exit.OK() {
			err = errors.New(exit.String())
		}
		return quote, err
	})
}

// withAddress replaces {address}. An IPv6 address gets brackets in a URL and
// before a port, unless they are there already.
func withAddress(text, address string) string {
	if address = strings.Trim(address, "[]"); address == "" {
		address = "127.0.0.1"
	}
	var done strings.Builder
	for {
		before, after, found := strings.Cut(text, "{address}")
		done.WriteString(before)
		if !found {
			return done.String()
		}
		host, inURL := address, endsInAuthority(done.String())
		if inURL {
			host = strings.Replace(host, "%", "%25", 1)
		}
		if strings.Contains(host, ":") && !strings.HasSuffix(before, "[") && (inURL || strings.HasPrefix(after, ":")) {
			host = "[" + host + "]"
		}
		done.WriteString(host)
		text = after
	}
}

// endsInAuthority reports whether text ends where a URL names its host.
func endsInAuthority(text string) bool {
	scheme := strings.LastIndex(text, "://")
	return scheme >= 0 && !strings.ContainsAny(text[scheme+len("://"):], "/?# \t\n")
}
