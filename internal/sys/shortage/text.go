package shortage

import (
	"strings"
	"syscall"
)

// Quoted is Behind for an error of which only the text has come from another process.
func Quoted(text string) Lack {
	for _, known := range byErrno {
		if strings.Contains(text, ": "+known.errno.Error()) {
			return known.lack
		}
	}
	return ""
}

// author says whose text is searched. That matters: "too many open files" from
// Coppice is a shortage, but from a user's server it may be that server's own leak.
type author uint8

const (
	byCoppice author = 1 << iota
	byProgram
)

// phrases are how errors, shells and runtimes tell of a shortage, in lower case.
// The first that matches counts.
var phrases = []struct {
	words string
	lack  Lack
	from  author
}{
	{": cannot fork", Tasks, byProgram},                              // dash
	{": can't fork", Tasks, byProgram},                               // BusyBox
	{"fork: retry: ", Tasks, byProgram},                              // bash
	{"fork: resource temporarily unavailable", Tasks, byProgram},     // bash, and perror
	{"fork system call failed", Tasks, byProgram},                    // coreutils
	{"failed to create new os thread", Tasks, byProgram | byCoppice}, // Go
	{"pthread_create failed", Tasks, byProgram},                      // Go with cgo, Java
	{"can't start new thread", Tasks, byProgram},                     // Python
	{"thread failed to start", Tasks, byProgram},                     // curl
	{"too many open files in system", Descriptors, byProgram},
	{"temporary failure in name resolution", NameServer, byProgram},

	{syscall.EAGAIN.Error(), Tasks, byCoppice},
	{syscall.EMFILE.Error(), Descriptors, byCoppice},
	{syscall.ENOMEM.Error(), Memory, byCoppice},
	{"out of pids", Tasks, byCoppice},        // WhyNoTasks
	{"out of memory", Memory, byCoppice},     // WhyNoTasks, and Go
	{"failed to reserve", Memory, byCoppice}, // Go
}

// InOutput returns the lack of which a user's program complains in its output, or "".
func InOutput(output string) Lack { return findPhrase(output, byProgram) }

// Mentioned reports whether an error of Coppice's own, or the crash of one of its
// daemons, tells of a lack of tasks, descriptors or memory.
func Mentioned(text string) bool { return findPhrase(text, byCoppice) != "" }

func findPhrase(text string, from author) Lack {
	text = strings.ToLower(text)
	for _, phrase := range phrases {
		if phrase.from&from != 0 && strings.Contains(text, phrase.words) {
			return phrase.lack
		}
	}
	return ""
}
