// Package output carries what jobs print into rotated log files, and keeps the
// first and last of it in memory for error messages.
//
// A slow, full or hung disk never blocks a job for long, and never makes the
// monitor's memory grow without bound. Output that cannot be written is dropped,
// and the log says how much. A job writes to a FIFO that it also holds open for
// reading, so it survives a restart of the monitor.
//
// The drivers call it. A [Stream] drains one pipe into a [Log], which writes to
// the files of a [Target] in the background. [Read] reads those files for
// `coppice logs`. An [Echo] copies output to a standard stream of the monitor.
package output
