package recovery

// cached holds a value that is computed when it is first needed.
type cached[T any] struct {
	known bool
	value T
}

func (c *cached[T]) get(compute func() T) T {
	if !c.known {
		c.value, c.known = compute(), true
	}
	return c.value
}
