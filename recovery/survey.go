package recovery

type survey struct {
	*Planner
	component *component
	stops     *stopOrder
	starts    *startOrder
	change    cached[Obstacle]
}

func (p *Planner) survey(component *component) *survey {
	stops := p.recoveries.stopOrder(component)
	return &survey{Planner: p, component: component, stops: &stops, starts: &startOrder{
		layout: p.layout, records: p.records, recoveries: p.recoveries, placer: p.placer, stops: &stops, component: component,
	}}
}
