package session

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/store"
	"github.com/oidc-sidecar/oidc-sidecar/internal/store/redisstore"
	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

func TestStoreContract(t *testing.T) {
	t.Run("memory", func(t *testing.T) { runContract(t, NewMemoryStore()) })
	t.Run("redis", func(t *testing.T) {
		runContract(t, openRedis(t, redisstore.Options{Addrs: []string{testenv.StartRedis(t).Addr}, DB: 3}))
	})
}

// runContract is also run with TLS, an ACL user, Sentinel and Cluster.
func runContract(t *testing.T, db store.Store) {
	for name, test := range map[string]func(contract){
		"values": contract.values, "indexes": contract.indexes, "lookups": contract.lookups,
		"extend": contract.extending, "scan": contract.scanning, "marks": contract.marking,
		"expiry": contract.expiry, "concurrent reads": contract.concurrentReads,
	} {
		t.Run(name, func(t *testing.T) { test(contract{t, db, testPrefix + store.RandomID() + ":"}) })
	}
}

type contract struct {
	t      *testing.T
	store  store.Store
	prefix string
}

// soon is a deadline that both stores keep exactly.
var soon = time.Now().Add(time.Hour).Truncate(time.Millisecond)

func (c contract) put(key, value string, ttl time.Duration, when store.Condition) bool {
	return must(c.store.Put(bg, c.prefix+key, []byte(value), ttl, when))
}

func (c contract) get(key string) []byte { return valueOf(c.store, c.prefix+key) }

func (c contract) in(index, member string) store.Membership {
	return store.Membership{Index: c.prefix + index, Member: member}
}

func (c contract) join(index, member string, deadline time.Time) {
	noError(c.t, c.store.Join(bg, c.in(index, member), time.Now(), deadline, time.Hour))
}

func (c contract) members(index string) []string { return membersOf(c.store, c.prefix+index) }

func (c contract) lookup(member string, indexes ...string) *store.Lookup {
	l := &store.Lookup{RecordKey: c.prefix + "record " + member, EveryoneKey: c.markRef("all").Key, Member: member}
	for _, index := range indexes {
		l.Indexes = append(l.Indexes, c.prefix+index)
	}
	return l
}

func (c contract) deadline(member string, indexes ...string) time.Time {
	l := c.lookup(member, indexes...)
	c.store.Read(bg, l)
	noError(c.t, l.Err)
	return l.Deadline
}

func (c contract) write(what store.WriteBatch) {
	what.Confirm = true
	noError(c.t, c.store.Write(bg, what))
}

func (c contract) leave(ms ...store.Membership) { c.write(store.WriteBatch{Leave: ms}) }

func (c contract) dates(refs ...store.TombstoneRef) []time.Time {
	return must(c.store.Ask(bg, store.ReadBatch{Tombstones: refs})).Dates
}

func (c contract) values() {
	equal(c.t, "ifPresent on a missing key", c.put("k", "0", time.Hour, store.IfPresent), false)
	equal(c.t, "a missing key is nil", c.get("k") == nil, true)
	equal(c.t, "ifAbsent on a missing key", c.put("k", "1", time.Hour, store.IfAbsent), true)
	equal(c.t, "the same again", c.put("k", "1", time.Hour, store.IfAbsent), true)
	equal(c.t, "ifAbsent on a key", c.put("k", "2", time.Hour, store.IfAbsent), false)
	equal(c.t, "value", string(c.get("k")), "1")
	equal(c.t, "ifPresent on a key", c.put("k", "3", 0, store.IfPresent), true)
	equal(c.t, "value", string(c.get("k")), "3")
	c.write(store.WriteBatch{Set: []store.Entry{{Key: c.prefix + "k", Value: []byte("\x00\xff"), TTL: time.Hour}}})
	equal(c.t, "value", string(c.get("k")), "\x00\xff")
	equal(c.t, "always", c.put("k", "\x00\xff\r\n", time.Hour, store.Always), true)

	taken := must(c.store.Take(bg, c.prefix+"missing", c.prefix+"k", c.prefix+"missing too"))
	equal(c.t, "taken", fmt.Sprintf("%q", taken), `["" "\x00\xff\r\n" ""]`)
	equal(c.t, "gone once taken", c.get("k") == nil, true)
	equal(c.t, "values of no keys", len(must(c.store.Ask(bg, store.ReadBatch{})).Values), 0)

	c.put("lock", "mine", time.Hour, store.Always)
	for _, step := range [][2]string{{"another's", "mine"}, {"mine", "mine"}, {"mine", ""}} {
		equal(c.t, "what release finds", must(c.store.Release(bg, c.prefix+"lock", step[0])), step[1])
	}
}

func (c contract) indexes() {
	for _, member := range []string{"a", "b", "c", "d"} {
		c.join("i", member, soon)
	}
	c.join("other", "a", soon)
	for range 2 {
		c.leave(c.in("i", "a"), c.in("i", "b"), c.in("i", "stranger"), c.in("missing", "b"), c.in("other", ""))
		sameItems(c.t, "members", c.members("i"), "c", "d")
	}
	c.leave(c.in("i", "c"), c.in("i", "d"))
	sameItems(c.t, "keys left", must(scanned(bg, c.store, c.prefix)), c.prefix+"other")

	c.join("other", "b", soon.Add(time.Minute))
	noError(c.t, c.store.Join(bg, c.in("other", "c"), soon.Add(time.Minute), soon.Add(time.Hour), time.Hour))
	sameItems(c.t, "members after shedding", c.members("other"), "b", "c")
}

func (c contract) lookups() {
	c.put("record m", "record", time.Hour, store.Always)
	c.put("tokens", "tokens", time.Hour, store.Always)
	c.join("late", "m", soon.Add(time.Minute))
	c.join("early", "m", soon)
	c.join("early", "m", soon.Add(-time.Minute)) // never moves a deadline back
	c.join("without", "someone else", soon)

	all := []*store.Lookup{
		c.lookup("unknown", "late", "early"), c.lookup("m", "late", "early"), c.lookup("m", "early", "late"),
		c.lookup("m", "late", "without"), c.lookup("m", "missing", "late"),
	}
	all[1].TokensKey = c.prefix + "tokens"
	c.store.Read(bg, all...)
	c.store.Read(bg)
	for i, want := range []struct {
		values   string
		deadline time.Time
	}{{}, {"recordtokens", soon}, {"record", soon}, {values: "record"}, {values: "record"}} {
		l := all[i]
		if l.Err != nil || l.Record+string(l.Tokens) != want.values || !l.Deadline.Equal(want.deadline) {
			c.t.Errorf("lookup %d = %+v, want %+v", i, l, want)
		}
	}
}

func (c contract) extending() {
	c.join("i", "m", soon)
	ms := []store.Membership{c.in("i", "m"), c.in("i", "left"), c.in("missing", "m")}
	for _, deadline := range []time.Time{soon.Add(time.Minute), soon} {
		noError(c.t, c.store.Extend(bg, store.Extension{Keys: []string{c.prefix + "gone"}, TTL: time.Hour, Memberships: ms, Deadline: deadline}))
		equal(c.t, "deadline moved by", c.deadline("m", "i").Sub(soon), time.Minute)
	}
	sameItems(c.t, "members", c.members("i"), "m")
	sameItems(c.t, "keys", must(scanned(bg, c.store, c.prefix)), c.prefix+"i")
}

func (c contract) scanning() {
	const odd = `[a-z]*?\:`
	var want []string
	for i := range 30 {
		c.join(odd+strconv.Itoa(i), "m", soon)
		want = append(want, c.prefix+odd+strconv.Itoa(i))
	}
	c.join("abc:1", "m", soon) // matches odd as a pattern
	sameItems(c.t, "visited", must(scanned(bg, c.store, c.prefix+odd)), want...)
	if err := c.store.Scan(bg, c.prefix, func([]string) error { return errFault }); !errors.Is(err, errFault) {
		c.t.Errorf("scan gave %v, want its visitor's error", err)
	}
}

func (c contract) markRef(name string) store.TombstoneRef {
	return store.TombstoneRef{Log: c.prefix + "log", Key: c.prefix + "mark " + name}
}

func (c contract) marking() {
	plain, ahead, strangers, all := c.markRef("plain"), c.markRef("ahead"), c.markRef("stranger's"), c.markRef("all")
	now := must(c.store.Ask(bg, store.ReadBatch{Clock: plain.Log})).Clock
	equal(c.t, "the clock is near ours", time.Since(now).Abs() < time.Minute, true)
	c.write(store.WriteBatch{Tombstones: []store.Tombstone{
		{TombstoneRef: plain, Date: now, LogTTL: time.Hour, TTL: time.Hour}, {TombstoneRef: strangers, Date: now, LogTTL: time.Hour, TTL: 0}, {TombstoneRef: ahead, Date: soon, LogTTL: time.Hour, TTL: time.Hour}, {TombstoneRef: all, Date: now, LogTTL: time.Hour, TTL: time.Hour},
	}})
	c.write(store.WriteBatch{Tombstones: []store.Tombstone{{TombstoneRef: ahead, Date: now, LogTTL: time.Hour, TTL: time.Hour}}})

	dates := c.dates(c.markRef("never"), plain, strangers, ahead)
	equal(c.t, "no mark has no date", dates[0].IsZero(), true)
	equal(c.t, "the dates", dates[1].Equal(now) && dates[2].Equal(now), true)
	equal(c.t, "a later date stands", dates[3].Equal(soon), true)
	l := c.lookup("m", "i")
	c.store.Read(bg, l)
	equal(c.t, "a lookup has the mark for everyone", l.Everyone.Equal(now), true)

	loseKey(c.store, plain.Key)
	equal(c.t, "the date without its own key", c.dates(plain)[0], dates[1])
	loseKey(c.store, plain.Log)
	equal(c.t, "the date without the log", c.dates(ahead)[0], dates[3])
	equal(c.t, "a stranger's mark has no key", c.dates(strangers)[0].IsZero(), true)
}

func (c contract) expiry() {
	const brief = 300 * time.Millisecond
	noError(c.t, c.store.Join(bg, c.in("long index", "a"), time.Now(), soon, time.Hour))
	noError(c.t, c.store.Join(bg, c.in("long index", "b"), time.Now(), soon, brief))
	c.put("long value", "v", time.Hour, store.Always)
	c.put("long value", "w", brief, store.IfPresent)

	c.put("value", "v", brief, store.Always)
	c.put("value", "w", time.Hour, store.IfPresent)
	c.put("no time", "v", 0, store.Always)
	c.put("past", "v", -time.Second, store.IfAbsent)
	c.put("shortened", "v", time.Hour, store.Always)
	noError(c.t, c.store.Extend(bg, store.Extension{}, store.Extension{Keys: []string{c.prefix + "shortened"}, TTL: brief, Memberships: nil, Deadline: soon}))
	noError(c.t, c.store.Join(bg, c.in("index", "a"), time.Now(), soon, brief))
	noError(c.t, c.store.Join(bg, c.in("index", "b"), time.Now(), soon, brief))
	c.write(store.WriteBatch{Leave: []store.Membership{c.in("index", "b")}, Tombstones: []store.Tombstone{{TombstoneRef: c.markRef("m"), Date: soon, LogTTL: brief, TTL: brief}}})
	long := store.TombstoneRef{Log: c.prefix + "other log", Key: c.prefix + "long mark"}
	c.write(store.WriteBatch{Tombstones: []store.Tombstone{{TombstoneRef: long, Date: soon, LogTTL: brief, TTL: time.Hour}}})
	c.write(store.WriteBatch{Tombstones: []store.Tombstone{{TombstoneRef: long, Date: soon, LogTTL: brief, TTL: brief}}})

	testenv.Eventually(c.t, "every brief key to expire", func() error {
		for _, key := range []string{"value", "no time", "past", "shortened"} {
			if c.get(key) != nil {
				return errors.New(key + " is left")
			}
		}
		if len(c.members("index")) > 0 || !c.dates(c.markRef("m"))[0].IsZero() {
			return errors.New("the index or the mark is left")
		}
		return nil
	})
	equal(c.t, "the long value", string(c.get("long value")), "w")
	equal(c.t, "the long mark", c.dates(long)[0].Equal(soon), true)
	sameItems(c.t, "the long index", c.members("long index"), "a", "b")
}

// concurrentReads shows that reads which share a pipeline get their own, fresh answers.
func (c contract) concurrentReads() {
	var readers sync.WaitGroup
	for reader := range 8 {
		readers.Go(func() {
			member := strconv.Itoa(reader)
			for round := range 25 {
				value := fmt.Sprint(reader, round)
				c.put("record "+member, value, time.Hour, store.Always)
				l := c.lookup(member, "i")
				if c.store.Read(bg, l); l.Err != nil || l.Record != value {
					c.t.Errorf("read %q, %v after writing %q", l.Record, l.Err, value)
				}
			}
		})
	}
	readers.Wait()
}
