package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"coppice/internal/testing/nshost"
)

// oneSecondRule is a little over the second within which runit, s6 and supervisord delay the restart of a process that ends.
const oneSecondRule = 1200 * time.Millisecond

// onOneHost makes a supervisor of a command.
func onOneHost(t *trial, throttle time.Duration, argv ...string) (supervisor, *nshost.Host, error) {
	hosts, err := t.hosts(1)
	if err != nil {
		return supervisor{}, nil, err
	}
	return supervisor{throttle: throttle, launch: func() error {
		_, err := hosts[0].Start(t.path("peer.log"), argv...)
		return err
	}}, hosts[0], nil
}

func bareLoop(t *trial, _ int) (supervisor, error) {
	argv := append([]string{filepath.Join(t.bench.dir, "loop")}, strings.Fields(t.work())...)
	s, _, err := onOneHost(t, 0, append(argv, processName(0))...)
	return s, err
}

func runit(t *trial, count int) (supervisor, error) { return scanner(t, count, "runsvdir") }

func s6(t *trial, count int) (supervisor, error) {
	return scanner(t, count, "s6-svscan", "-c", fmt.Sprint(count+10))
}

// scanner gives runit or s6 a folder of services. It is in memory, where distributions keep their state.
func scanner(t *trial, count int, argv ...string) (supervisor, error) {
	for i := range count {
		script := fmt.Sprintf("#!/bin/sh\nexec %s %s\n", t.work(), processName(i))
		if err := t.write(filepath.Join("services", processName(i), "run"), script); err != nil {
			return supervisor{}, err
		}
	}
	s, h, err := onOneHost(t, oneSecondRule, append(argv, "/run/services")...)
	if err == nil {
		_, err = output(h, "mv", t.path("services"), "/run/")
	}
	return s, err
}

func supervisord(t *trial, count int) (supervisor, error) {
	text := "[supervisord]\nnodaemon = true\nlogfile = /run/supervisord.log\npidfile = /run/supervisord.pid\nchildlogdir = /run\n"
	for i := range count {
		text += fmt.Sprintf("[program:%s]\ncommand = %s %[1]s\nautorestart = true\n", processName(i), t.work())
	}
	if err := t.write("supervisord.conf", text); err != nil {
		return supervisor{}, err
	}
	s, _, err := onOneHost(t, oneSecondRule, "supervisord", "--configuration", t.path("supervisord.conf"))
	s.period = time.Second
	return s, err
}
