package recovery

// survey is one look at a component. Its three parts share what they have worked out, and
// are out of date together once a process starts or ends, or a recovery does.
type survey struct {
	stops     stopOrder
	starts    startOrder
	describer describer
}

// surveyor makes surveys, so that their users need not know what a survey reads.
type surveyor struct {
	layout        *layout
	records       *records
	recoveries    *recoveries
	placer        *placer
	failures      *repeatedFailures
	hostDescriber *hostDescriber
}

// newSurvey returns a survey that looks at nothing yet.
func (v *surveyor) newSurvey() *survey {
	s := &survey{stops: v.recoveries.stopOrder(nil)}
	s.starts = startOrder{layout: v.layout, records: v.records, recoveries: v.recoveries, placer: v.placer, stops: &s.stops}
	s.describer = describer{
		layout: v.layout, records: v.records, recoveries: v.recoveries, placer: v.placer, failures: v.failures,
		hostDescriber: v.hostDescriber, stops: &s.stops, starts: &s.starts,
	}
	return s
}

// lookAt forgets all answers, and turns to a component. An entry can take thousands of
// looks, so a survey is reused.
func (s *survey) lookAt(component *component) *survey {
	s.stops.reset(component)
	s.starts.reset(component)
	s.describer.reset()
	return s
}
