package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/decider"
	"coppice/internal/daemon/fence"
	"coppice/internal/daemon/revive"
	"coppice/internal/net/transport"
	"coppice/internal/observe/alert"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/plain"
	"coppice/internal/sys/statedir"
	"coppice/internal/sys/version"
	"coppice/recovery"
)

var errMoved = errors.New("the definition in force gives this decider another port; it ends so as to be started there")

// deciderShell runs a decider's core, and serves its clients.
type deciderShell struct {
	*shell
	core   *decider.Decider
	alerts *alert.Sender
	// nextQuorumSample is when the alerts are next told of the quorum.
	nextQuorumSample time.Duration
	// listening is the address that was in force at the start. moved says that another is now.
	listening string
	moved     bool
	commands  commandWaiters
	index     indexWatch
	relay     relay
	plans     planQueue
}

// RunDecider runs a decider until ctx ends, or it must shut itself down.
func RunDecider(ctx context.Context, o Options, log *zap.Logger) error {
	s, stored, err := openShell(statedir.Decider, o, log)
	if err != nil {
		return err
	}
	defer s.close()
	o = s.options
	founders := o.File.Cluster.Deciders
	if len(o.Local) > 0 {
		founders = o.localNames()
	}
	d := &deciderShell{shell: s, commands: commandWaiters{}, relay: newRelay(s.boot)}
	d.core, err = decider.New(decider.Config{
		Self: o.Host, File: o.File, Founders: founders, Store: recovery.StoreID(s.store.id), Boot: s.boot,
		Trial: len(o.Local) > 0, PID: os.Getpid(), Release: version.This().Version,
	}, stored, clock.Now())
	if err != nil {
		return s.unreadable(err)
	}
	if err := o.checkListed(statedir.Decider, slices.Concat(d.core.Members(), founders)); err != nil {
		return err
	}
	d.keys.watch(d.coreLoop, d.core.KeysExpire)
	_ = d.mendAlerts() // the upkeep says what is still wrong
	d.alerts = d.newAlerts()
	defer d.alerts.Close()
	if err := d.listen(); err != nil {
		return err
	}
	socket, err := d.serveLocal(d.handle)
	if err != nil {
		return err
	}
	if o.HTTP != "" {
		d.helpers.Go(d.servePage)
	}
	d.beginUpkeep(socket.mend, d.mendAlerts, askForRevival(d.files, o.Supervised))
	log.Info("started", zap.String("version", version.This().Version), zap.Stringer("listen", s.peers.mesh.Addr()), zap.Uint64("index", d.core.Index()))
	return d.loop(ctx)
}

func (d *deciderShell) listen() error {
	d.listening = listenAddress(d.options.localized(d.core.Endpoints())[d.options.Host])
	cfg := transport.Config{Listen: d.listening, Silence: d.core.Timing().Silence(), Serve: d.serveRemote}
	err := d.openMesh(cfg)
	if inFile := d.options.fileEndpoints()[d.options.Host]; err != nil && inFile != "" && listenAddress(inFile) != d.listening {
		cfg.Listen = listenAddress(inFile)
		d.log.Warn("the port in force cannot be used, so this decider listens where its file says; free the port and restart it, or apply another",
			zap.String("listen", cfg.Listen), zap.Error(err))
		err = d.openMesh(cfg)
	}
	return err
}

// listenAddress is every interface, since the host's own address may not be up
// yet; but what is meant for loopback stays there.
func listenAddress(endpoint string) string {
	host, port, _ := net.SplitHostPort(endpoint)
	if addr, err := netip.ParseAddr(host); err == nil && addr.IsLoopback() || host == "localhost" {
		return endpoint
	}
	return ":" + port
}

func (d *deciderShell) loop(ctx context.Context) error {
	timer, err := clock.NewTimer()
	if err != nil {
		return err
	}
	defer timer.Close()
	for {
		if err := d.step(); err != nil {
			return err
		}
		if d.moved {
			d.flush(d.core, func() { _ = d.step() }) // it is ending anyway
			return errMoved
		}
		timer.Set(d.core.Deadline())
		select {
		case <-timer.C:
		case event := <-d.peers.mesh.Events():
			d.peers.deliver(d.core, event)
		case err := <-d.stored:
			d.written(d.core, err)
		case f := <-d.calls:
			f()
		case <-d.troubles.changed:
			d.core.Troubled(clock.Now(), d.troubles.String())
		case <-d.upkeep.ousted:
			return errOusted
		case <-ctx.Done():
			d.upkeep.stop() // or it would renew the request
			revive.Withdraw(d.files)
			d.flush(d.core, func() { _ = d.step() }) // it is stopping anyway
			d.log.Info("stopped")
			return nil
		}
	}
}

func (d *deciderShell) step() error {
	out := d.core.Step(clock.Now(), time.Now().UnixNano())
	d.carryOut(out.Packets, out.Write, out.Notes, out.Warnings)
	if out.Redefined {
		endpoints := d.options.localized(d.core.Endpoints())
		d.peers.follow(endpoints, d.core.Timing())
		d.moved = listenAddress(endpoints[d.options.Host]) != d.listening
	}
	for _, refusal := range out.Refusals {
		d.peers.drop(refusal.Peer, refusal.Why)
	}
	for _, order := range out.Fences {
		d.helpers.Go(func() { d.fence(order) })
	}
	for _, answer := range out.Answers {
		d.commands.answer(answer.ID, answer.Response)
	}
	for _, reply := range out.Replies {
		d.relay.deliver(reply)
	}
	for _, event := range out.Events {
		d.logEvent(event)
	}
	d.raiseAlerts(out)
	d.index.set(d.core.Index())
	return out.Exit
}

func (d *deciderShell) logEvent(event recovery.Event) {
	line := fmt.Sprintf("%s %s %s", event.Subject, event.Name, event.State)
	if event.Subject == recovery.AboutCommand {
		line = string(event.Subject)
	}
	if event.Reason != "" {
		line += ": " + event.Reason
	}
	d.log.Info(plain.Line(line), zap.Uint64("index", event.Index))
}

func (d *deciderShell) fence(order decider.FenceOrder) {
	var err error
	if len(d.options.Local) == 0 {
		d.log.Warn("running the fence agent", zap.String("host", string(order.Host)), zap.String("agent", order.Fence.Agent))
		err = fence.Run(d.ctx, order.Host, order.Fence)
	} else {
		err = fmt.Errorf("`coppice up` runs no fence agent, since %s here is not the real host", order.Host)
	}
	d.call(func() { d.core.Fenced(clock.Now(), order, err) })
}
