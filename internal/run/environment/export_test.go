package environment

// HangReads makes every read of an env_file wait, as one does behind a read that hangs.
func (r *Resolver) HangReads(path string) {
	r.reading[path] = make(chan struct{}, 1)
	r.reading[path] <- struct{}{}
}
