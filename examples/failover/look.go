package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"coppice/aggregate"
	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/internal/testing/await"
	"coppice/internal/testing/nscluster"
)

// visit prints the site's page as soon as it gets one.
func visit() error {
	client := http.Client{Timeout: 250 * time.Millisecond, Transport: &http.Transport{}} // no proxy
	return await.Poll(func() error {
		response, err := client.Get(site)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		_, err = io.Copy(os.Stdout, response.Body)
		return err
	})
}

// server has the client visit the site, and returns the host that answered.
func server(cluster *nscluster.Cluster) (*nscluster.Host, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	result, err := cluster.Host("client").Run(2*await.Limit, self, visitFlag)
	if err != nil {
		return nil, err
	}
	fmt.Printf("\nclient$ GET %s\n%s", site, result.Stdout)
	host := cluster.Host(apptree.HostName(strings.TrimPrefix(strings.TrimSpace(result.Stdout), "hello from ")))
	if host == nil {
		return nil, fmt.Errorf("the site does not answer: %s", result.Stderr)
	}
	return host, nil
}

// status prints what an operator on that host sees, once all is as wanted.
func status(host *nscluster.Host) error {
	if _, err := host.Coppice("wait", "--timeout", "10s"); err != nil {
		return err
	}
	result, err := host.Coppice("status")
	fmt.Printf("\n%s$ coppice status\n%s%s", host.Name, result.Stdout, result.Stderr)
	return err
}

func awaitReturn(cluster *nscluster.Cluster, host *nscluster.Host) error {
	_, err := cluster.AwaitStatus(func(s *api.Status) bool {
		return slices.ContainsFunc(s.Hosts, func(h api.Host) bool { return string(h.Name) == host.Name && h.Lease == "held" }) &&
			!slices.ContainsFunc(s.Deciders, func(d api.Decider) bool { return d.State != aggregate.Up })
	})
	return err
}
