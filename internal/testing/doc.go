// Package testing has no code. Its folders hold the tools with which Coppice is
// tested, and no product binary imports any of them.
//
// A test of the real programs starts from one of these:
//
//   - testmachine runs them on this machine, mostly through `coppice up`.
//   - testcluster runs a cluster on test hosts, which are made of Linux namespaces.
//   - testhost gives bare test hosts, and testsystemd boots a systemd on one.
//
// A package whose name begins with "test" fails the test on any error, and cleans up
// when the test ends. Benchmarks, examples and the chaos run have to handle errors
// themselves, and use the layer below: nshost for hosts, and nscluster for a cluster.
//
// The rest are parts:
//
//   - await is the one way to wait, and expect has the common assertions and skips.
//   - always checks the promises that hold in every test.
//   - testbin builds the programs, and testdir is a test's folder.
//   - apptrace/app is the application that tests supervise. It writes a trace of its
//     life, which apptrace reads and testapps makes assertions about.
//   - compat holds the code to the lists of what a release has promised.
//
// Package sim stands apart: it runs the cores of all daemons in one process, on a
// simulated clock, network and disk.
package testing
