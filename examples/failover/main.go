// Command failover shows a failover on a single machine. It runs failover.toml
// on three hosts made of namespaces, and pulls the plug of the one that serves.
// The machine's own network is not touched.
//
// It needs iproute2, nftables and python3, and root only where user namespaces
// are not allowed.
package main

import (
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"coppice/apptree"
	"coppice/internal/testing/nscluster"
)

//go:embed failover.toml
var definition string

const (
	site = "http://192.0.2.50:8080/"
	// visitFlag makes this program a visitor, on the host "client".
	visitFlag = "--visit"
)

func main() {
	var err error
	if len(os.Args) == 2 && os.Args[1] == visitFlag {
		err = visit()
	} else {
		err = run()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	if _, err := exec.LookPath("python3"); err != nil {
		return errors.New("the example's web server needs python3; install it")
	}
	dir, err := os.MkdirTemp("", "coppice-failover-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, syscall.SIGINT, syscall.SIGTERM)

	say("Building Coppice.")
	if err := nscluster.Build(dir); err != nil {
		return err
	}
	cluster, err := nscluster.New(nscluster.Options{Bin: dir, Dir: dir, Definition: definition, Bystanders: []apptree.HostName{"client"}})
	if err != nil {
		return err
	}
	shown := make(chan error, 1)
	go func() { shown <- show(cluster) }()
	select {
	case err = <-shown:
	case <-interrupted:
		err = errors.New("interrupted")
	}
	return errors.Join(err, cluster.Close())
}

func show(cluster *nscluster.Cluster) error {
	say("Starting a monitor and a decider on each of h1, h2 and h3.")
	if err := cluster.Start(); err != nil {
		return err
	}
	first, err := server(cluster)
	if err != nil {
		return err
	}
	if err := status(first); err != nil {
		return err
	}

	say("Pulling the plug of %s. The others wait until its lease of %s has surely run out.", first.Name, cluster.Definition.Cluster.Lease)
	began := time.Now()
	if err := first.PowerOff(); err != nil {
		return err
	}
	second, err := server(cluster)
	if err != nil {
		return err
	}
	say("The site was away for %.1f s. Now %s has the server and the address.", time.Since(began).Seconds(), second.Name)
	if err := status(second); err != nil {
		return err
	}

	say("Booting %s. It joins again, and nothing moves back.", first.Name)
	if err := errors.Join(first.Boot(), awaitReturn(cluster, first)); err != nil {
		return err
	}
	if _, err := server(cluster); err != nil {
		return err
	}
	return status(first)
}

func say(format string, args ...any) { fmt.Printf("\n== "+format+"\n", args...) }
