package probe

// Watching counts the jobs whose checks have not all ended.
func (c *Checks) Watching() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.watches)
}
