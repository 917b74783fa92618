// Package detector notices failures on Linux 5.4 or newer: of a process, of a
// server, or of a peer that has fallen silent.
//
// Nothing in it mistakes one process for another. An [Identity] and a [Process]
// keep meaning the same process after its pid has been reused, and an Identity
// does so across restarts of the program and of the host.
//
// Coppice's monitor and guard use it for the processes that they supervise, and
// its daemons use it to judge each other. It has four parts, each of which can be
// used alone. Start from these names:
//
//   - To watch or signal a process, call [Identify], then [Open], then
//     [Process.Wait] or [Process.Signal]. The package's example does that.
//   - To receive the heartbeats of sd_notify(3), call [ListenNotify].
//   - To ask a server whether it works, call [ProbeTCP] or [ProbeHTTP].
//   - To judge peers by their silence, without any I/O, call [NewSuspicion].
//
// Beyond those, [Table] lists all processes, and [Measure] says how much CPU and
// memory some of them use.
//
// Structs may gain fields, so write their literals with field names.
package detector
