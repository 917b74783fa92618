// Package fence cuts a host's power through a standard fence agent.
//
// A success lets the host's processes be started elsewhere, so it is reported only
// when the agent has exited with 0 from the action off or reboot. No agent outlives
// the call, since it might switch off a host that has since returned. No error shows
// a secret.
//
// The decider's daemon calls Run when its core asks for a host to be fenced.
package fence

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"coppice/apptree"
	"coppice/internal/sys/spawn"
)

// agentDir is where distributions install agents. It is often not on PATH.
const agentDir = "/usr/sbin"

// Run asks the agent to switch the host off or reboot it. Nil means that the
// agent reports success. An error is one line, free of secrets. Nothing in the agent's
// process group outlives the call, or the calling process.
func Run(ctx context.Context, host apptree.HostName, f apptree.Fence) error {
	if err := run(ctx, host, f); err != nil {
		return fmt.Errorf("fence %s with %s: %w", host, f.Agent, err)
	}
	return nil
}

func run(ctx context.Context, host apptree.HostName, f apptree.Fence) error {
	if f.Timeout <= 0 {
		return errors.New("the timeout must be longer than zero")
	}
	input, err := agentInput(host, f)
	if err != nil {
		return err
	}
	path, err := findAgent(f.Agent)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, f.Timeout, fmt.Errorf("no result within %s", f.Timeout))
	defer cancel()
	group, err := newProcessGroup(ctx)
	if err != nil {
		return fmt.Errorf("make a process group: %w", err)
	}
	defer group.close()

	defer context.AfterFunc(ctx, group.leader.Kill)()
	output := newTranscript(f.Params)
	agent := spawn.Program{Path: path, Args: []string{path}, Env: spawn.HelperEnv(), Group: group.leader.PID}
	if err = agent.Run(ctx, spawn.Streams{Input: []byte(input), Output: output, Errors: output}); err == nil {
		return nil
	}
	if ctx.Err() != nil && !errors.Is(err, spawn.ErrHangs) {
		err = context.Cause(ctx)
	}
	if said := output.redacted(); said != "" {
		return fmt.Errorf("%w: %s", err, said)
	}
	return err
}

func findAgent(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err == nil || strings.Contains(name, "/") {
		return path, err
	}
	if path, err = exec.LookPath(filepath.Join(agentDir, name)); err != nil {
		return "", fmt.Errorf("the agent is neither on PATH nor in %s: install it (package fence-agents) on every decider's host", agentDir)
	}
	return path, nil
}

// agentInput returns the key=value lines that an agent reads.
func agentInput(host apptree.HostName, f apptree.Fence) (string, error) {
	// Other actions, such as status, also exit with 0, but leave the host running.
	if f.Action != apptree.FenceOff && f.Action != apptree.FenceReboot {
		return "", fmt.Errorf("the action is %q: use %q or %q", f.Action, apptree.FenceOff, apptree.FenceReboot)
	}
	params := map[string]string{"nodename": string(host)}
	maps.Copy(params, f.Params)
	delete(params, "action")
	if needsPlug(params) {
		params["plug"] = params["nodename"]
	}
	var input strings.Builder
	for _, key := range slices.Sorted(maps.Keys(params)) {
		if key == "" || strings.ContainsFunc(key, func(r rune) bool { return !isKeyCharacter(r) }) {
			return "", errors.New("a parameter's name may hold only letters, digits, _ and -")
		}
		if key == "help" || key == "version" {
			return "", fmt.Errorf("with the parameter %s an agent only prints text, and reports success: remove it", key)
		}
		if strings.ContainsAny(params[key], "\n\r\x00") {
			return "", fmt.Errorf("parameter %s must be a single line", key)
		}
		fmt.Fprintf(&input, "%s=%s\n", key, params[key])
	}
	// The last line wins, also over other spellings of the key.
	fmt.Fprintf(&input, "action=%s\n", f.Action)
	return input.String(), nil
}

// needsPlug reports that no parameter says which host to fence: most agents ignore nodename.
// With port_as_ip, a plug would replace the address of the fence device.
func needsPlug(params map[string]string) bool {
	for _, key := range []string{"plug", "port", "port_as_ip", "port-as-ip"} {
		if _, given := params[key]; given {
			return false
		}
	}
	return true
}

func isKeyCharacter(r rune) bool {
	return r == '_' || r == '-' || 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
}
