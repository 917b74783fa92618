package daemon

import (
	"net"
	"slices"
	"time"

	"go.uber.org/zap"

	"coppice/internal/core/api"
	"coppice/internal/net/keys"
	"coppice/internal/sys/clock"
	"coppice/recovery"
)

// pollWait is how long an answer may wait for news.
const pollWait = 250 * time.Millisecond

// serveRemote serves a daemon's certificate only while the cluster has that daemon.
func (d *deciderShell) serveRemote(conn net.Conn, who keys.Identity) {
	d.serveClient(conn, who, func(request api.Request) api.Response {
		known := !who.Role.IsDaemon() || who.Host == d.options.Host
		if !known {
			d.call(func() { known = d.core.Knows(peerOf(who)) })
		}
		if !known {
			d.log.Warn("refused a request from a daemon that the definition does not have", zap.Stringer("from", who))
			return failure(api.Forbidden, "the definition in force does not have %s; stop that daemon, or add its host with `coppice apply`", who)
		}
		return d.handle(request)
	})
}

func (d *deciderShell) handle(request api.Request) api.Response {
	switch request.Op {
	case api.OpStatus:
		return d.poll(request.Wait, func() bool { return d.core.Index() > request.After },
			func() api.Response { return d.core.Status(request.Name) })
	case api.OpEvents:
		return d.poll(request.Wait, func() bool { return d.core.LastEvent() > request.After },
			func() api.Response { return api.Response{Events: d.core.Events(request.After)} })
	case api.OpConfig:
		return d.config()
	case api.OpPlaces:
		def := d.options.File
		d.call(func() { def = d.core.Definition() })
		return places(def, request.Name)
	case api.OpLogs:
		if request.Log != nil {
			return d.relayLog(*request.Log)
		}
	case api.OpRecipients:
		return d.recipients(request.Name)
	case api.OpDeliver:
		if request.Command != nil {
			return d.deliver(request)
		}
	case api.OpOverview:
		return api.Response{Overview: d.overview()}
	case api.OpAlerts:
		return api.Response{Alerts: d.alerts.Progress()}
	case api.OpWhy:
		return d.why(string(request.Name))
	case api.OpPlan, api.OpPlanFile:
		return d.plan(request.Op, request.Suppose)
	case api.OpCommand:
		if request.Command != nil {
			return d.submit(*request.Command)
		}
	}
	return unknownOp(request)
}

// poll answers from the loop, after a short wait for news if there is none.
func (d *deciderShell) poll(wait bool, isNew func() bool, answer func() api.Response) (response api.Response) {
	var news <-chan struct{}
	d.call(func() {
		if wait && !isNew() {
			news = d.index.changed()
		} else {
			response = answer()
		}
	})
	if news != nil {
		select {
		case <-news:
		case <-time.After(pollWait):
		case <-d.ctx.Done():
		}
		d.call(func() { response = answer() })
	}
	return response
}

func (d *deciderShell) submit(command recovery.Command) (response api.Response) {
	var answer <-chan api.Response
	d.call(func() {
		answer = d.commands.add(command.ID)
		d.core.Submit(clock.Now(), command)
	})
	select {
	case response = <-answer:
	case <-d.ctx.Done():
	}
	return response
}

func (d *deciderShell) config() api.Response {
	var config *api.Config
	d.call(func() {
		planner := d.core.Planner()
		if planner == nil {
			return
		}
		def := planner.Definition()
		config = &api.Config{Source: def.Source, Digest: def.Digest(), Deciders: slices.Clone(planner.State().Members)}
		if planner.State().FixedMembers {
			config.Deciders = def.Cluster.Deciders
		}
	})
	if config == nil {
		return failure(api.NoQuorum, "decider %s belongs to no cluster yet, so it knows no definition in force; see `coppice status`", d.options.Host)
	}
	return api.Response{Config: config}
}
