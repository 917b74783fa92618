/*
 * One host's lease, three deciders, and one movable process, after
 * internal/core/lease, internal/core/decider/leasing and internal/core/monitor/lease*.go.
 *
 * Time passes in ticks, and every timer holds the ticks that it has left, so a
 * run may be of any length. The log is taken as agreed: fscons.pml checks that.
 */

#include "witness.pml"

#define N      3
#define me     _pid
#define LEASE  2
#define KILL   1 /* the kill margin */
#define DRIFT  1 /* the host's clock may miss one tick in any LEASE + KILL + DRIFT */
#define EPOCHS 2

#ifdef BUG_SHORT_WAIT
#define OUTLAST (LEASE + KILL + DRIFT - 1)
#else
#define OUTLAST (LEASE + KILL + DRIFT)
#endif

#ifdef BUG_ONE_ANNOUNCEMENT
#define ANNOUNCEMENTS 1
#else
#define ANNOUNCEMENTS 2
#endif

#define MAX(a, b) ((a) > (b) -> (a) : (b))
#define MIN(a, b) ((a) < (b) -> (a) : (b))
#define DOWN(t)   t = (t > 0 -> t - 1 : 0)
#define BIT(n)    (1 << (n))

/* The log. */
mtype = { granted, revoked, fenced };
mtype standing = granted;
byte epoch = 1;
bit elsewhere;       /* the process is placed on another host, and runs there */
byte goals = BIT(1); /* the epochs of start goals that the monitor may yet act on */
#define LOGGED_REVOKED (standing == granted -> epoch - 1 : epoch)

/* The deciders. */
byte wait[N] = OUTLAST; /* until its grants are over */
byte refuses[N];        /* the newest epoch that it knows to be revoked */
byte synced[N];         /* the same, on its disk */
bit announced[N];       /* the log's epoch is over; this may arrive at any later time */
byte inFlight[N];       /* what is left of its grant that is under way */

/* The host. Its timers run on its own clock. */
byte held = 1;    /* the monitor's epoch */
byte promised[N]; /* what is left of each decider's newest grant */
byte monitorLeft; /* until the end of the lease and the kill margin */
byte guardLeft;   /* the same as the guard knows it, while it has a ward */
byte steady;      /* until the clock may miss a tick again */
bit running;
#define LEASED (monitorLeft > KILL)

byte i, t; /* scratch, zero between steps */
bool one_copy = true;

/* The deciders are alike, so states that differ only in their order are one. */
#define KEY(d)     (((((refuses[d] * 3 + synced[d]) * 2 + announced[d]) * 8 + wait[d]) * 8 + inFlight[d]) * 8 + promised[d])
#define SWAP(v, d) t = v[d]; v[d] = v[d + 1]; v[d + 1] = t
inline order(d) {
	if
	:: KEY(d) > KEY(d + 1) ->
		SWAP(refuses, d); SWAP(synced, d); SWAP(announced, d); SWAP(wait, d); SWAP(inFlight, d); SWAP(promised, d)
	:: else
	fi
}

/* Every step ends with this. */
inline done() {
#ifndef NO_SYMMETRY
	for (i : 0 .. 2) { order(i % 2) };
#endif
	i = 0; t = 0;
	one_copy = !(running && elsewhere);
	assert(one_copy)
}

/* The monitor asks all the time, so a request of any age may arrive. */
inline grant(age) {
	wait[me] = OUTLAST;
	inFlight[me] = (LEASE - age > promised[me] -> LEASE - age : 0);
	done()
}

active [N] proctype decider() {
	do
	/* It grants any epoch that it does not know to be revoked. */
	:: d_step { refuses[me] < held -> grant(0) }
	:: d_step { refuses[me] < held -> grant(1) }

	/* The grant arrives, and the lease ends where a majority's grants end. */
	:: d_step { inFlight[me] > 0 ->
		promised[me] = MAX(promised[me], inFlight[me]); inFlight[me] = 0;
#ifdef BUG_ONE_GRANT
		t = promised[me];
#else
		t = MAX(MIN(promised[0], promised[1]), MIN(MAX(promised[0], promised[1]), promised[2]));
#endif
		monitorLeft = (t > 0 -> MAX(monitorLeft, t + KILL) : monitorLeft);
		done() }

	/* It learns of a revocation, syncs it, and announces once its grants are over. */
	:: d_step { refuses[me] < LOGGED_REVOKED -> refuses[me]++; done() }
	:: d_step { synced[me] < refuses[me] -> synced[me] = refuses[me]; done() }
#ifdef BUG_REVOCATION_NOT_SYNCED
	:: d_step { standing == revoked && !announced[me] && refuses[me] == epoch && wait[me] == 0 -> announced[me] = 1; done() }
#else
	:: d_step { standing == revoked && !announced[me] && synced[me] == epoch && wait[me] == 0 -> announced[me] = 1; done() }
#endif

	/* It restarts, and counts that as a grant. */
#ifdef BUG_RESTART_FORGETS_GRANTS
	:: d_step { refuses[me] = synced[me]; wait[me] = 0; done() }
#else
	:: d_step { refuses[me] = synced[me]; wait[me] = OUTLAST; done() }
#endif
	od
}

inline forgetAnnouncements() { announced[0] = 0; announced[1] = 0; announced[2] = 0 }

active proctype planner() {
	do
	/* Any suspicion may be wrong, so an epoch may be revoked at any time once it is held. */
	:: d_step { standing == granted && held == epoch -> standing = revoked }
	:: d_step { standing == revoked && announced[0] + announced[1] + announced[2] >= ANNOUNCEMENTS ->
		standing = fenced; elsewhere = 1; forgetAnnouncements(); done() }

	/* The monitor reports that the copy it started is gone. */
	:: d_step { !elsewhere && !running && (goals & BIT(epoch)) == 0 -> elsewhere = 1; done() }

	/* The host is re-admitted, and later an operator moves the process back. */
	:: d_step { standing != granted && elsewhere && epoch < EPOCHS ->
		standing = granted; epoch++; forgetAnnouncements(); done() }
	:: d_step { standing == granted && elsewhere -> elsewhere = 0; goals = goals | BIT(epoch) }
	od
}

inline forgetGrants() { promised[0] = 0; promised[1] = 0; promised[2] = 0 }
inline gone() { running = 0; guardLeft = 0 }

active proctype host() {
	do
	/* A goal starts one copy, under a live lease of its epoch, once the guard knows. */
	:: d_step { !running && LEASED && (goals & BIT(held)) != 0 ->
		goals = goals & ~BIT(held); running = 1; guardLeft = monitorLeft; done() }
	:: d_step { running && guardLeft != monitorLeft -> guardLeft = monitorLeft }

	/* The monitor hears of its new epoch. Grants and goals of the old one are void. */
	:: d_step { held < epoch ->
#ifndef BUG_STALE_GOAL
		goals = goals & ~BIT(held);
#else
		goals = ((goals & BIT(held)) != 0 -> BIT(epoch) : goals);
#endif
		held = epoch; monitorLeft = 0; guardLeft = 0; forgetGrants();
		/* Who knows of the old revocation no longer matters. */
		for (i : 0 .. N - 1) { inFlight[i] = 0; refuses[i] = held - 1; synced[i] = held - 1 };
		done() }

	/* The monitor kills, the guard kills, or the copy ends before either has to. */
	:: d_step { running && monitorLeft <= KILL -> gone() }
	:: d_step { running && guardLeft <= KILL -> gone() }
	:: d_step { running && guardLeft > KILL -> gone() }

	/* A restarted monitor has the guard's term. Without a ward that may be any older one. */
	:: d_step { running -> monitorLeft = guardLeft; forgetGrants(); done() }
	:: d_step { !running -> DOWN(monitorLeft); forgetGrants(); done() }
	:: d_step { !running -> forgetGrants(); done() }
	od
}

inline hostTick() {
	for (i : 0 .. N - 1) {
#ifndef BUG_LEASE_FROM_RECEIPT
		DOWN(inFlight[i]);
#endif
		DOWN(promised[i])
	};
	DOWN(monitorLeft); DOWN(guardLeft); DOWN(steady)
}

inline tick() { DOWN(wait[0]); DOWN(wait[1]); DOWN(wait[2]); done() }

/*
 * The two assumptions. In each tick the monitor or the guard may be hung or dead,
 * but the other kills before its margin is out. And the host's clock is only so
 * much slower than the fastest decider's; a slower decider just announces late.
 */
#ifdef BUG_NO_GUARD
#define GUARD_IN_TIME true
#else
#define GUARD_IN_TIME (guardLeft > 1)
#endif
active proctype clock() {
	do
	:: d_step { !running || monitorLeft > 1 || GUARD_IN_TIME -> hostTick(); tick() }
	:: d_step { steady == 0 -> steady = LEASE + KILL + DRIFT - 1; tick() }
	od
}

/* The checks would say little if these states were out of reach. */
active proctype witness() {
	do
	:: WITNESS("a copy runs on its lease although one decider has announced", running && standing == revoked && LEASED && announced[0] + announced[1] + announced[2] == 1)
	:: WITNESS("a copy runs into the kill margin", running && !LEASED)
	:: WITNESS("the guard has missed a renewal", running && LEASED && guardLeft <= KILL)
	:: WITNESS("failover from a host that ran a copy", standing == fenced && epoch == 1 && (goals & BIT(1)) == 0)
	:: WITNESS("a start goal outlives the fence", standing == fenced && (goals & BIT(held)) != 0)
	:: WITNESS("one decider still grants after the fence", standing == fenced && (promised[0] > 0 || promised[1] > 0 || promised[2] > 0))
	:: WITNESS("a copy runs on the re-admitted host", running && held == EPOCHS)
	:: WITNESS("the re-admitted host is fenced again", standing == fenced && epoch == EPOCHS)
	od
}
