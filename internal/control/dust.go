package control

import sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"

// maxDust is the most of a row that sweepDust moves.
const maxDust = 1e-3

func cutShort(plan *sluicev1.Plan) bool {
	return plan.GetStopReason() == sluicev1.StopReason_STOP_REASON_DEADLINE
}

// sweepDust drops the specks that a search leaves at every site until it has converged. In a large
// fleet they make the rows twenty times longer, and so the next round late too.
func sweepDust(rows []*sluicev1.Row) {
	for _, row := range rows {
		all := row.GetWeights()
		row.Weights = normalized(all, func(site string) bool { return all[site] >= maxDust/float64(len(all)) })
	}
}
