package forms

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/oidc-sidecar/oidc-sidecar/internal/kv"
)

// sizeClasses make up the budget of all users and replicas, about 31 MB. Each form holds one
// room of the first class that it fits, so large forms cannot crowd out small ones.
var sizeClasses = []struct{ bytes, rooms int }{
	{16 << 10, 512},
	{128 << 10, 64},
	{MaxBytes + 256<<10, 12}, // with the longest address and Referer
}

// roomTries bounds the round trips of one reservation.
const roomTries = 12

// Share is the percentage of each class's rooms that a form may use.
type Share int

// A user who was logged out may have been removed, so cannot take all the room from the others.
const (
	WholeBudget Share = 100
	HalfBudget  Share = 50
)

// Budget bounds the forms in the store. A room is a small entry that lasts as long as its form.
type Budget struct {
	Entries *kv.Store
	// Provider is the one whose part of the store holds the rooms of all.
	Provider string
}

func (b Budget) key(room string) kv.Key {
	return kv.Key{Provider: b.Provider, Topic: kv.FormRoom, Name: room}
}

// reserve returns the name of a room, or ErrNoRoom.
func (b Budget) reserve(ctx context.Context, size int, share Share) (string, error) {
	for _, class := range sizeClasses {
		if size <= class.bytes {
			return b.reserveAmong(ctx, class.bytes, class.rooms*int(share)/100)
		}
	}
	return "", ErrNoRoom
}

func (b Budget) reserveAmong(ctx context.Context, class, rooms int) (string, error) {
	for _, number := range rand.Perm(rooms)[:min(rooms, roomTries)] {
		room := fmt.Sprint(class, "-", number)
		claimed, err := b.Entries.Once(ctx, b.key(room), []byte{version}, KeepFor)
		if claimed || err != nil {
			return room, err
		}
	}
	return "", ErrNoRoom
}

// renew and free take the empty room of a form that was stored without one.
func (b Budget) renew(ctx context.Context, room string) error {
	if room == "" {
		return nil
	}
	return b.Entries.Put(ctx, b.key(room), []byte{version}, KeepFor)
}

func (b Budget) free(ctx context.Context, room string) {
	if room != "" {
		_, _ = b.Entries.Take(ctx, b.key(room)) // or else it expires
	}
}
