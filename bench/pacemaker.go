package main

import (
	"encoding/xml"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"coppice/internal/testing/nshost"
)

// pacemaker is three hosts with a group of workloads, and fencing.
type pacemaker struct {
	t     *trial
	hosts []*nshost.Host
	count int
	// monitor is the interval at which it looks at each workload.
	monitor time.Duration
}

func newPacemaker(t *trial, count int, tuned bool) (p *pacemaker, err error) {
	p = &pacemaker{t: t, count: count, monitor: 10 * time.Second}
	token := "the default token"
	if tuned {
		p.monitor, token = time.Second, "a 300 ms token"
	}
	t.note("%s, a monitor every %s, the group on one of three hosts; fencing takes no time", token, p.monitor)
	if p.hosts, err = t.hosts(3); err != nil {
		return nil, err
	}
	expand := strings.NewReplacer("@WORK@", t.work(), "@DIR@", t.dir).Replace
	t.atEnd(p.checkFencing)
	return p, errors.Join(
		t.write("boot.sh", file("pacemaker-boot.sh")),
		t.write("agent", expand(file("agent.sh"))),
		t.write("fence_bench", expand(file("fence.sh"))),
		t.write("corosync.conf", p.corosyncConf(tuned)),
		t.write("cib.xml", p.cib()))
}

func pacemakerGroup(tuned bool) setup {
	return func(t *trial, count int) (supervisor, error) {
		p, err := newPacemaker(t, count, tuned)
		if err != nil {
			return supervisor{}, err
		}
		// No settle: it takes a varying time, and the kills must keep their places in the interval.
		return supervisor{launch: p.launch, throttle: p.monitor - rest, period: p.monitor}, nil
	}
}

func pacemakerMovable(tuned bool) func(*trial) (movable, error) {
	return func(t *trial) (movable, error) {
		p, err := newPacemaker(t, groupSize, tuned)
		if err != nil {
			return movable{}, err
		}
		return movable{
			supervisor: supervisor{launch: p.launch, settle: p.settle, period: time.Second},
			leader:     p.controller, move: p.move, powerOff: p.powerOff, boot: p.boot,
		}, nil
	}
}

func (p *pacemaker) corosyncConf(tuned bool) string {
	text := "totem {\nversion: 2\ncluster_name: bench\n"
	if tuned {
		// The coefficient would add 650 ms for the third host. The timeout that knet
		// derives from so short a token takes healthy links down.
		text += "token: 300\ntoken_coefficient: 0\ninterface {\nlinknumber: 0\nknet_ping_interval: 200\nknet_ping_timeout: 1000\n}\n"
	}
	text += "}\nnodelist {\n"
	for i, h := range p.hosts {
		text += fmt.Sprintf("node {\nnodeid: %d\nname: %s\nring0_addr: %s\n}\n", i+1, h.Name, h.IP)
	}
	return text + `}
quorum {
provider: corosync_votequorum
}
logging {
to_stderr: yes
to_syslog: no
timestamp: hires
}
system {
move_to_root_cgroup: no
}
resources {
watchdog_device: off
}
`
}

// cib shortens dc-deadtime, which only delays a host's start. Stickiness keeps the
// group from moving back, as in Coppice. By default no number of crashes is too many.
func (p *pacemaker) cib() string {
	var members string
	for i := range p.count {
		members += fmt.Sprintf(`<primitive id="%s" class="ocf" provider="bench" type="work">
  <operations><op id="%[1]s-monitor" name="monitor" interval="%s" timeout="20s"/></operations>
</primitive>`, processName(i), p.monitor)
	}
	return `<cib validate-with="pacemaker-3.0" admin_epoch="0" epoch="1" num_updates="0"><configuration>
<crm_config><cluster_property_set id="cib-bootstrap-options">
  <nvpair id="deadtime" name="dc-deadtime" value="5s"/>
</cluster_property_set></crm_config>
<nodes/>
<resources>
  <primitive id="switch" class="stonith" type="fence_bench"><instance_attributes id="switch-options">
    <nvpair id="switch-hosts" name="pcmk_host_list" value="h1 h2 h3"/>
  </instance_attributes></primitive>
  <group id="group">` + members + `</group>
</resources>
<constraints/>
<rsc_defaults><meta_attributes id="defaults">
  <nvpair id="stickiness" name="resource-stickiness" value="100"/>
</meta_attributes></rsc_defaults>
</configuration><status/></cib>
`
}

func (p *pacemaker) launch() error { return p.start(p.hosts...) }

// start holds Pacemaker back until corosync sees all hosts, or the slowest would be fenced.
func (p *pacemaker) start(hosts ...*nshost.Host) error {
	log := func(h *nshost.Host) string { return p.t.path(h.Name + ".log") }
	for _, h := range hosts {
		if _, err := h.Start(log(h), "sh", p.t.path("boot.sh"), p.t.dir); err != nil {
			return err
		}
	}
	for _, h := range hosts {
		err := p.t.await(200*time.Millisecond, func() error {
			members, err := output(h, "corosync-cmapctl", "runtime.members")
			if err == nil && strings.Count(members, "= joined") != len(p.hosts) {
				err = fmt.Errorf("corosync on %s does not see all hosts", h.Name)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	for _, h := range hosts {
		if _, err := h.Start(log(h), "pacemakerd"); err != nil {
			return err
		}
	}
	return nil
}

func (p *pacemaker) host(name string) *nshost.Host {
	return p.hosts[slices.IndexFunc(p.hosts, func(h *nshost.Host) bool { return h.Name == name })]
}

func (p *pacemaker) powerOff(name string) error {
	if err := p.host(name).PowerOff(); err != nil {
		return err
	}
	return p.t.write(name+".off", "")
}

func (p *pacemaker) boot(name string) error {
	if err := errors.Join(os.Remove(p.t.path(name+".off")), p.host(name).PowerOn()); err != nil {
		return err
	}
	return p.start(p.host(name))
}

func (p *pacemaker) move(to string) error {
	if _, err := output(p.host(to), "crm_resource", "--resource=group", "--move", "--node="+to); err != nil {
		return err
	}
	if _, err := output(p.host(to), "crm_resource", "--wait"); err != nil {
		return err
	}
	_, err := output(p.host(to), "crm_resource", "--resource=group", "--clear")
	return err
}

func (p *pacemaker) settle() error {
	_, err := p.controller()
	return err
}

// controller waits until all is up and the designated controller has nothing to do, and names it.
func (p *pacemaker) controller() (name string, err error) {
	err = p.t.await(500*time.Millisecond, func() error {
		if name, err = p.whole(); err != nil {
			return err
		}
		state, err := output(p.hosts[0], "crmadmin", "--timeout=3000", "--status", name)
		if err == nil && !strings.Contains(state, "S_IDLE") {
			err = errors.New(state)
		}
		return err
	})
	return name, err
}

func (p *pacemaker) whole() (controller string, err error) {
	type element struct {
		Name   string `xml:"name,attr"`
		Online bool   `xml:"online,attr"`
		Role   string `xml:"role,attr"`
	}
	var status struct {
		Controller element   `xml:"summary>current_dc"`
		Hosts      []element `xml:"nodes>node"`
		Members    []element `xml:"resources>group>resource"`
	}
	text, err := output(p.hosts[0], "crm_mon", "--output-as=xml")
	if err != nil {
		return "", err
	}
	if err := xml.Unmarshal([]byte(text), &status); err != nil {
		return "", err
	}
	online := slices.DeleteFunc(status.Hosts, func(h element) bool { return !h.Online })
	started := slices.DeleteFunc(status.Members, func(m element) bool { return m.Role != "Started" })
	if status.Controller.Name == "" || len(online) != len(p.hosts) || len(started) != p.count {
		return "", fmt.Errorf("the controller is %q, with %d hosts online and %d members started", status.Controller.Name, len(online), len(started))
	}
	return status.Controller.Name, nil
}

func (p *pacemaker) checkFencing() error {
	if hosts, _ := os.ReadFile(p.t.path("wrongly-fenced")); len(hosts) > 0 {
		return fmt.Errorf("it tried to fence hosts that were up, %v; the machine may be too busy for its token", strings.Fields(string(hosts)))
	}
	return nil
}
