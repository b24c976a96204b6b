//! Every number that the decisions rest on. Times are in frames.

pub const DEFAULT_MAX_BYTES: u64 = 16 << 20;
pub const DEFAULT_MAX_MOVES: u32 = 512;
/// The default headroom is this fraction of the budget.
pub const HEADROOM_DIVISOR: u64 = 16;
/// Growth stops short of the headroom by this fraction of the budget, so that a budget which
/// wavers does not free and allocate a block each time.
pub const SLACK_DIVISOR: u64 = 64;

// Use. A pause that ends a run of uses is shorter than one that makes a resource cold, so no rhythm
// of use lets it both displace others and be displaced.

pub(super) use crate::allocator::evictables::LONGEST_PAUSE;
/// Bringing a resource back and evicting another costs more than a few reads over the bus. So only
/// a run whose first and last use are this far apart displaces what is merely cold.
pub const PROVEN_RUN: u64 = 3;
/// What has been unused for longer is cold.
pub const COLD_AFTER: u64 = 8;
/// It makes way for a lower priority only after this long.
pub const PRIORITY_GRACE: u64 = 32;
/// And this makes way for any use.
pub const STALE_AFTER: u64 = 256;

// Making room.

/// Evicting for the sake of others stops once this fraction of the heap's room is free. What still
/// finds no hole gets a block emptied for it.
pub const MOST_FREE_DIVISOR: u64 = 4;
/// An evicted resource's place is free only some frames later. So while resources keep coming back,
/// room is kept ready for them: what a miss lacked, up to this fraction of the heap's room and this
/// many frames' worth of moves.
pub const RESERVE_DIVISOR: u64 = 8;
pub const RESERVE_FRAMES: u64 = 3;
/// The reserve ends this long after the last proven run.
pub const RESERVE_LIFETIME: u64 = 64;
/// Where first uses have turned out sporadic, they get no room for this long after a proven run has
/// found none.
pub const SHORTAGE_LIFETIME: u64 = 16;
/// Resources in use make way for a higher priority only if that fits with this fraction to spare.
pub const OUTRANKING_SLACK_DIVISOR: u64 = 16;
/// How long a heap that had no room for a size is not asked again, unless it changes.
pub const RETRY_AFTER: u64 = 64;

// Emptying blocks.

/// How often a heap in which nothing else happens is checked for waste.
pub const SURVEY_EVERY: u64 = 16;
/// Waste is worth compacting above these bytes and a fraction of what is in use. Host memory is
/// plentiful, and a move within it crosses the bus twice.
pub const TOLERATED_WASTE: u64 = 4 << 20;
pub const DEVICE_WASTE_DIVISOR: u64 = 8;
pub const HOST_WASTE_DIVISOR: u64 = 2;
/// A block is emptied into holes that are larger than its contents by this fraction.
pub const HOLE_SLACK_DIVISOR: u64 = 8;
/// Or into a new block, if it wastes this many ordinary ones.
pub const WASTED_STEPS: u64 = 4;
/// How long emptying waits for the holes that evictions leave, if others keep taking them.
pub const HOLE_PATIENCE: u64 = 8;
/// How often more is evicted for resources that find no hole.
pub const EXTRA_EVICTIONS: u32 = 2;
/// Blocks from which nothing has moved for this long are given up, and left alone for as long
/// again. That doubles each time.
pub const DRAIN_PATIENCE: u64 = 16;

// The cost of an update.

/// How many resources each kind of search looks at in a frame.
pub const MOST_LOOKS: usize = 1024;
/// The search for what to evict may look at more over budget, and at fewer once nothing has been
/// evicted or newly wanted for `CALM_AFTER`.
pub const MOST_URGENT_LOOKS: usize = 4096;
pub const MOST_CALM_LOOKS: usize = 64;
pub const CALM_AFTER: u64 = 32;
/// How many may find no room in host memory in a frame, and how long it is then left alone unless
/// something leaves it.
pub const MOST_HOST_MISSES: u32 = 8;
pub const HOST_REST: u64 = 16;
/// How many may find no room before the rest wait for the next frame, while none is being made.
pub const MOST_IDLE_MISSES: usize = 32;
