package session

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
	"github.com/oidc-sidecar/oidc-sidecar/internal/telemetry"
)

var (
	// ErrRefused ends the session when the error of Provider.Refresh wraps it.
	ErrRefused = errors.New("the refresh was refused")
	// ErrStale means that refreshes have failed for longer than the grace period.
	// The session is kept, and works again once one succeeds, or after a login.
	ErrStale = errors.New("the provider has not renewed this session for too long")
	// ErrTokenExpired means that the app would be given an expired token, which only a login can renew.
	ErrTokenExpired = errors.New("the token that the app is given has expired, and no refresh renews it")
)

const (
	// A request whose access token has expired waits briefly for the provider's verdict, and
	// longer if it cannot go on without one. After that, silence counts as an outage.
	briefWait = 3 * time.Second
	longWait  = 15 * time.Second

	refreshTimeout = 25 * time.Second
	saveTimeout    = 20 * time.Second
	lockTTL        = refreshTimeout + saveTimeout + 15*time.Second
	pollInterval   = 100 * time.Millisecond

	// maxFollowedSIDs bounds a request's reads if a provider names a new sid in every
	// refresh. One more ends the session: forgetting a sid would hide it from a logout.
	maxFollowedSIDs = 8

	// lockAndRevoke is what a logout puts in a lock, in place of its holder's name.
	lockAndRevoke = "revoke"
)

func (m *Manager) keepFresh(ctx context.Context, s *Session, now time.Time) (*Session, error) {
	if !reached(m.nextAsk(s, now), now) {
		m.askAhead(s, now)
	} else if done, wait := m.startAsking(s.ref), m.refreshWait(s, now); wait > 0 {
		select {
		case <-done:
		case <-time.After(wait):
		case <-ctx.Done():
		}
		var err error
		s, err = m.load(ctx, s.ref)
		if err != nil {
			return nil, err
		}
		// A client that hangs up has not shown the provider to be slow.
		now = m.now()
		if ctx.Err() != nil && reached(m.confirmationEnds(s, now), now) {
			return nil, ctx.Err()
		}
	}
	if err := m.checkUsable(s, now); err != nil {
		return nil, err
	}
	return s, nil
}

func (m *Manager) refreshWait(s *Session, now time.Time) time.Duration {
	switch {
	case m.checkUsable(s, now) != nil:
		return longWait
	case s.IsFailing():
		return 0
	case reached(m.confirmationEnds(s, now), now):
		return longWait
	case !reached(s.schedule.accessExpires, now):
		return 0
	case m.opts.LoadTokens:
		return longWait
	default:
		return briefWait
	}
}

func (m *Manager) refreshOnce(r ref) { m.askOnce(r, time.Time{}) }

// askOnce is the one place that asks the provider whether a session is still good. It does so
// if that is due, or if the last answer is not newer than since, and unless another replica
// does. No request's context reaches it, as a rotated token must be saved whoever hangs up.
func (m *Manager) askOnce(r ref, since time.Time) {
	ctx := context.Background()
	holder := store.RandomID()
	var orphan Tokens
	locked, err := m.lock(ctx, r, holder)
	if locked {
		orphan, err = m.ask(ctx, r, since)
	}
	if locked || err != nil { // a lock may have been set although its reply was lost
		if m.unlock(ctx, r, holder) == lockAndRevoke {
			r.scope.revoke(orphan)
		}
	}
	if err != nil && !errors.Is(err, ErrNone) {
		m.opts.Telemetry.Log.Warn("the store failed during a refresh", "session", r.member, "error", err)
	}
}

func (m *Manager) lock(ctx context.Context, r ref, holder string) (bool, error) {
	for giveUp := time.After(lockTTL); ; {
		locked, err := m.store.Put(ctx, r.key(lockKind), []byte(holder), lockTTL, store.IfAbsent)
		if locked || err != nil {
			return locked, err
		}
		select {
		case <-time.After(pollInterval):
		case <-giveUp:
			return false, nil
		case <-m.tasks.closing:
			return false, nil
		}
	}
}

// unlock returns what the lock held. It outlasts a short fault; after that the lock expires.
func (m *Manager) unlock(ctx context.Context, r ref, holder string) string {
	for giveUp := time.After(saveTimeout); ; {
		had, err := m.store.Release(ctx, r.key(lockKind), holder)
		if err == nil {
			return had
		}
		select {
		case <-time.After(pollInterval):
		case <-giveUp:
			return ""
		case <-m.tasks.closing:
			return ""
		}
	}
}

// ask runs under the lock. It returns the new tokens if the session ended before they were saved.
func (m *Manager) ask(ctx context.Context, r ref, since time.Time) (orphan Tokens, err error) {
	s, err := m.load(ctx, r)
	if err != nil {
		return Tokens{}, err
	}
	now := m.now()
	c := s.schedule
	signalled := !since.IsZero() && !s.confirmedAt().After(since)
	confirm := s.canAsk(now) && (signalled || reached(c.due, now) || reached(m.nextRecheck(s, now), now) || (s.IsFailing() && reached(c.again, now)))
	if !confirm && !reached(c.again, now) {
		return Tokens{}, nil
	}
	tokens, err := m.Tokens(ctx, s)
	if errors.Is(err, ErrNone) {
		return Tokens{}, m.lapse(ctx, s)
	} else if err != nil {
		return Tokens{}, err
	}

	old := Grant{Subject: s.Subject, SID: s.SID, Claims: s.Claims, SureClaims: c.pendingClaims.claims, Tokens: tokens}
	old.UserInfoIsRecent = !signalled && now.Before(c.userInfoDue)
	grant, err := m.askProvider(ctx, s, old, confirm)
	if errors.Is(err, ErrRefused) {
		if r.scope.Refused != nil {
			defer r.scope.Refused(s)
		}
		return Tokens{}, persist(func() error { return m.lapse(ctx, s) })
	}
	tokens = m.takeAnswer(s, old, grant, err, confirm)
	if confirm && err == nil {
		s.schedule.confirmed = now // the answer may be as old as the question
	}
	err = persist(func() error { return m.saveRefresh(ctx, s, tokens, grant.SID) })
	if errors.Is(err, ErrNone) {
		return tokens, m.discard(ctx, s)
	}
	return Tokens{}, err
}

// askProvider's answer is yes, no (ErrRefused) or unknown. Without confirm, it asks only for claims.
func (m *Manager) askProvider(ctx context.Context, s *Session, old Grant, confirm bool) (Grant, error) {
	ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
	defer cancel()
	ask := s.ref.scope.Recheck
	if !confirm {
		old.Tokens.Judge = ""
	} else if old.Tokens.Refresh != "" {
		ask = s.ref.scope.Refresh
	}
	if ask == nil {
		return old, nil
	}
	grant, err := ask(ctx, old)
	log := m.opts.Telemetry.Log.With("provider", s.Provider, "user", s.User(), "session", s.ID())
	switch {
	case errors.Is(err, ErrRefused):
		m.opts.Telemetry.Refresh(telemetry.Refused)
		log.Info("session ended by its refresh", "audit", "refresh", "error", err)
	case !confirm:
	case err != nil:
		m.opts.Telemetry.Refresh(telemetry.Failed)
		log.Warn("refresh failed; the session is kept", "error", err)
	default:
		m.opts.Telemetry.Refresh(telemetry.Success)
	}
	return grant, err
}

// takeAnswer updates s, and returns the tokens to store.
func (m *Manager) takeAnswer(s *Session, old, grant Grant, err error, confirm bool) Tokens {
	now := m.now()
	switch {
	case err != nil && confirm:
		s.schedule = s.schedule.afterFailure(now)
		old.Tokens.Refresh = cmp.Or(grant.Tokens.Refresh, old.Tokens.Refresh)
		return old.Tokens
	case err != nil:
		s.schedule = s.schedule.afterAnswer(old, now)
		return old.Tokens
	case confirm && old.Tokens.Refresh != "":
		s.schedule = m.newSchedule(s.schedule, grant, now)
	default:
		if confirm || !s.canAsk(now) {
			s.schedule.failures = 0
		}
		s.schedule = s.schedule.afterAnswer(grant, now)
	}
	s.Claims = grant.Claims
	grant.Tokens.Access = cmp.Or(grant.Tokens.Access, old.Tokens.Access)
	grant.Tokens.Judge = cmp.Or(grant.Tokens.Judge, old.Tokens.Judge)
	return grant.Tokens
}

// saveRefresh starts with the tokens, which cannot be had again, and ends with the record,
// which says when they are due. It returns ErrNone for a session that is over.
func (m *Manager) saveRefresh(ctx context.Context, s *Session, tokens Tokens, sid string) error {
	if err := m.writeTokens(ctx, s, tokens, store.IfPresent); err != nil {
		return err
	}
	if err := m.followSID(ctx, s, sid); err != nil {
		return err
	}
	if err := m.writeLogoutContext(ctx, s, tokens, store.IfPresent); err != nil {
		return err
	}
	if err := m.writePart(ctx, s, recordKind, encodeRecord(s), store.IfPresent); err != nil {
		return err
	}
	if err := m.joinByEmail(ctx, s); err != nil {
		m.opts.Telemetry.Log.Warn("a session was not indexed by its email address", "session", s.ID(), "error", err)
	}
	return nil
}

// persist retries a write through a store fault, as the provider has moved on already.
func persist(write func() error) error {
	for deadline := time.Now().Add(saveTimeout); ; time.Sleep(pollInterval) {
		if err := write(); err == nil || errors.Is(err, ErrNone) || time.Now().After(deadline) {
			return err
		}
	}
}

// followSID lets a logout find s by a sid that first appears in a refreshed ID token,
// as well as by what it was known by at its login. It returns ErrNone if a logout has
// named that sid already, or if it is one too many.
func (m *Manager) followSID(ctx context.Context, s *Session, sid string) error {
	index := s.ref.scope.sidIndex(sid)
	if sid == "" || slices.Contains(s.indexes, index) {
		return nil
	}
	if len(s.indexes) >= len(s.ref.indexes)+maxFollowedSIDs {
		m.opts.Telemetry.Log.Warn("session ended: its provider keeps changing its sid", "provider", s.Provider, "session", s.ID())
		return ErrNone
	}
	if err := m.join(ctx, s, index, s.Expires); err != nil {
		return err
	}
	overtaken, err := m.loggedOutSince(ctx, s.ref.scope, []string{index}, s.began)
	if err != nil {
		return err
	}
	if overtaken {
		return ErrNone
	}
	s.indexes = append(slices.Clone(s.indexes), index)
	return nil
}
