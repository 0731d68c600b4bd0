package optimizer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc/peer"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/sluice-lb/sluice/internal/cluster/election"
	"github.com/sluice-lb/sluice/internal/cluster/tablestore"
	sluicev1 "github.com/sluice-lb/sluice/proto/sluice/v1"
)

// mistake is an operator's request that makes no sense, as opposed to a failure to carry it out.
type mistake struct{ error }

// override carries out an operator's change: all of them come through here. A round looks at
// the overrides again before it publishes, so no table follows a freeze that has been answered.
func (s *Service) override(ctx context.Context, state election.State, request *sluicev1.OverrideRequest) (*sluicev1.OverrideResponse, error) {
	release, err := s.takeTurn(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	if _, err := s.load(ctx); err != nil {
		return nil, err
	}
	s.assume(state)
	next := &sluicev1.Overrides{}
	proto.Merge(next, s.overrides)
	w := write{overrides: next}
	switch change := request.GetChange().(type) {
	case *sluicev1.OverrideRequest_Rollback:
		if w.table, err = s.rollBack(ctx, next, change.Rollback); err != nil {
			return nil, err
		}
	case *sluicev1.OverrideRequest_Forget:
		err = s.core.Forget(time.Now(), change.Forget)
	default:
		err = s.core.Edit(next, request)
	}
	if err != nil {
		return nil, mistake{err}
	}
	if err := s.commit(ctx, w); errors.Is(err, tablestore.ErrTooManyOverrides) {
		return nil, mistake{err}
	} else if err != nil {
		return nil, err
	}
	next = proto.CloneOf(next)
	next.AdviseOnly = s.advising()
	response := &sluicev1.OverrideResponse{Overrides: next, Generation: s.published().table.GetGeneration()}
	if obstacle := s.core.Outcome().Obstacle; obstacle != "" && (request.GetUndrain() != "" || request.GetUnpin() != nil) {
		response.Notice = "the weights stay as they are while " + obstacle + "; 'sluice rollback' brings back earlier ones"
	}
	return response, nil
}

// logOverride also logs a change that failed, since that may have been stored all the same.
func (s *Service) logOverride(ctx context.Context, request *sluicev1.OverrideRequest, err error) {
	var who, from string
	if caller, known := peer.FromContext(ctx); known {
		from = caller.Addr.String()
	}
	if s.options.Caller != nil {
		who = s.options.Caller(ctx)
	}
	log := s.options.Logger.With("by", cmp.Or(who, from), "from", from, "change", fmt.Sprintf("%.2000s", fmt.Sprint(request)))
	if err != nil {
		log.Warn("override failed", "error", err)
	} else {
		log.Info("override")
	}
}

func (s *Service) advising() bool {
	return s.core.Options().AdviseOnly || s.overrides.GetAdviseOnly()
}

// rollBack returns an earlier table to publish again, and freezes, or the next round would undo it.
func (s *Service) rollBack(ctx context.Context, overrides *sluicev1.Overrides, generation uint64) (*sluicev1.Table, error) {
	if s.advising() {
		return nil, mistake{errors.New("nothing is published in advise-only mode")}
	}
	kept, err := s.store.Archived(ctx)
	if err != nil {
		return nil, err
	}
	if generation == 0 {
		earlier, _ := slices.BinarySearch(kept, cmp.Or(overrides.GetRolledBackTo(), s.published().table.GetGeneration()))
		if earlier == 0 {
			return nil, mistake{errors.New("no earlier table is kept")}
		}
		generation = kept[earlier-1]
	}
	if !slices.Contains(kept, generation) {
		return nil, mistake{fmt.Errorf("generation %d is not kept; these are: %v", generation, kept)}
	}
	table, err := s.store.Restore(ctx, generation)
	if err != nil {
		return nil, err
	}
	overrides.Frozen, overrides.RolledBackTo = true, generation
	// What had to be shed then says nothing of now.
	table.Shed, table.PublishedAt, table.Reason = nil, timestamppb.Now(), fmt.Sprintf("an operator rolled back to generation %d", generation)
	var amended bool
	if table.Routing, amended = s.core.Amend(table.GetRouting(), overrides); amended {
		table.Reason += ", with the drains, pins and outages of today"
	}
	return table, nil
}
