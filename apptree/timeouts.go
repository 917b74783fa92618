package apptree

import (
	"maps"
	"slices"
	"strconv"
	"strings"
)

// CheckTimeouts refuses timeouts that contradict each other. Parse accepts them,
// because a cluster may have stored such a definition. An error is of type Errors.
func (d *Definition) CheckTimeouts() error {
	if len(d.contradictions) == 0 {
		return nil
	}
	return slices.Clone(d.contradictions)
}

// timeoutCheck finds the timeouts that contradict each other, for CheckTimeouts.
type timeoutCheck struct {
	def      *Definition
	faults   *faults
	declared *declarations
}

// contradictions is for a definition that has no other fault.
func (c *timeoutCheck) contradictions() Errors {
	for _, name := range c.def.HostOrder {
		if fence := c.def.Hosts[name].Fence; fence != nil {
			c.checkFenceTimeout(fence, c.declared.hostTable(name).field("fence"))
		}
	}
	for _, node := range c.def.Nodes {
		if node.Process != nil {
			c.checkReadyDelay(node)
		}
	}
	// A fault of [defaults] is found once for each process.
	return slices.Compact(c.faults.sorted())
}

func (c *timeoutCheck) checkReadyDelay(node *Node) {
	p := node.Process
	if p.Ready.Delay < p.StartTimeout {
		return
	}
	blamed := c.declared.origin(node, "start_timeout")
	if own := c.declared.table(node.Name); !own.field("start_timeout").present() && own.field("ready").present() {
		blamed = own.field("ready")
	}
	c.faults.refuse(blamed, "a start_timeout of %s ends no later than the ready delay of %s, so every start would count as a crash; "+
		"raise start_timeout, or shorten the delay", brief(p.StartTimeout), brief(p.Ready.Delay))
}

// checkFenceTimeout knows the parameters, all in seconds, that the standard fence
// agents share. Its error shows no figure of them, as no error shows a parameter.
func (c *timeoutCheck) checkFenceTimeout(fence *Fence, table value) {
	params := agentView(fence.Params)
	var counted []string
	seconds := func(name string) float64 {
		n, err := strconv.ParseUint(params[name], 10, 64)
		if err == nil && n > 0 {
			counted = append(counted, name)
		}
		return float64(n)
	}
	// The agent sleeps these out in every run.
	needed := seconds("delay")
	if needed > 0 {
		needed++ // It adds a second to its delay.
	}
	pause := seconds("power_wait")
	if needed += pause; fence.Action == FenceReboot && !strings.EqualFold(params["method"], "cycle") {
		needed += pause // It switches the power off, and then on.
	}
	// These are what a slow device is allowed, and it need not be slow at every step.
	if !slices.Contains([]string{"1", "yes", "on", "true"}, strings.ToLower(params["disable_timeout"])) {
		needed += max(seconds("login_timeout"), seconds("shell_timeout"), seconds("power_timeout"))
	}
	if needed < fence.Timeout.Seconds() {
		return
	}
	blamed := table.field("timeout")
	if !blamed.present() {
		blamed = table
	}
	c.faults.refuse(blamed, "the agent is killed after a timeout of %s, which is too soon for its %s, so the host might never count as fenced; "+
		"set fence.timeout well above those seconds taken together, or lower them", brief(fence.Timeout), strings.Join(counted, " and "))
}

// agentView returns a fence agent's parameters as the agent reads them: "-" and
// "_" in a name are the same, and quotes around a value do not count.
func agentView(params map[string]string) map[string]string {
	view := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(params)) {
		view[strings.ReplaceAll(name, "-", "_")] = strings.Trim(params[name], `" `)
	}
	return view
}
