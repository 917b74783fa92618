// Package contain finds, signals and kills all the processes of a job, and no others.
//
// A set is reported empty only when a complete search has found nothing. A search
// that failed, for example for lack of descriptors, never counts as one. And every
// signal goes to a verified identity, so a reused pid never gets one.
//
// The drivers use it to stop jobs and to find what an earlier monitor left
// behind, and the guard uses it to kill jobs when their lease ends.
//
// # Finding the members
//
// If the job has a cgroup, its members are the processes in that cgroup, and
// those of their descendants that have been moved out of it.
//
// Without a cgroup, the search goes through the process table. It starts from the
// main process, the members found earlier, and every process that carries the
// job's marker, either in its environment ([MarkerVariable]) or in a resource
// limit ([LimitMark]). It adds their descendants and the sessions that they lead.
//
// # Killing
//
// From the quickest to the most thorough:
//
//   - [KillHandle.SendKill] uses only descriptors that were opened in advance.
//   - [Set.SendKill] opens what it needs, but does not search.
//   - [SendKillAll] searches, but reads no environments, since that can hang.
//   - [KillAll] searches fully, once, and says which sets it found empty.
//   - [Set.Kill] repeats until the set is empty.
//
// Only the last two verify anything.
package contain
