package session

import (
	"context"
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
)

// Anyone can start a login, so long return addresses share a fixed number of slots.
const (
	parkingSlots = 1024
	parkingTries = 4
)

// Park keeps text for the length of a login and returns the ticket to it, or "" if
// there is no room. The caller bounds the text's size.
func (m *Manager) Park(ctx context.Context, provider, text string) (string, error) {
	for range parkingTries {
		slot := strconv.Itoa(rand.IntN(parkingSlots))
		ticket := slot + "." + store.RandomID()
		parked, err := m.putSealed(ctx, m.scopes[provider].key(parkedKind, slot), []byte(ticket+" "+text), LoginWindow, store.IfAbsent)
		if err != nil {
			return "", err
		}
		if parked {
			return ticket, nil
		}
	}
	return "", nil
}

// Unpark returns the text of a ticket and frees its slot. It returns "" if the text is gone.
func (m *Manager) Unpark(ctx context.Context, provider, ticket string) (string, error) {
	slot, _, _ := strings.Cut(ticket, ".")
	key := m.scopes[provider].key(parkedKind, slot)
	plain, err := m.getSealed(ctx, key)
	text, ours := strings.CutPrefix(string(plain), ticket+" ")
	if !ours {
		return "", err
	}
	_, err = m.store.Take(ctx, key)
	return text, err
}
