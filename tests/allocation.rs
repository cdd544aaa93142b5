//! What is allocated, and when. The allocator is global, so this file has one test.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use ballqp::generate::{Family, Recipe};
use ballqp::{Matrix, Metric, Operator, Settings, Status, TrustRegion};

const N: usize = 20_000;
const VECTOR: usize = N * size_of::<f64>();

static LONG_VECTORS: AtomicUsize = AtomicUsize::new(0);
static LIVE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LONG_VECTORS.fetch_add(usize::from(layout.size() >= VECTOR / 2), Relaxed);
        PEAK.fetch_max(LIVE.fetch_add(layout.size(), Relaxed) + layout.size(), Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.fetch_sub(layout.size(), Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn diagonal(lowest: f64) -> Matrix {
    Matrix::from_triplets(N, (0..N).map(|i| (i, i, if i == 0 { lowest } else { 1.0 + i as f64 / N as f64 }))).unwrap()
}

/// An easy and a hard gradient, on two Hessians. The second round must allocate no long vector.
fn reuses_buffers<H: Operator>(hessian: impl Fn(usize) -> H, metric: Option<Metric>) {
    let easy = vec![1e-3; N];
    let hard = [&[0.0], &easy[1..]].concat();
    let mut model = TrustRegion::new::<()>(hessian(0), &easy).unwrap();
    model.set_metric(metric).unwrap();
    let counts = [(); 2].map(|()| {
        let before = LONG_VECTORS.load(Relaxed);
        for which in 0..2 {
            model.set_hessian::<()>(hessian(which));
            for (gradient, radius) in [(&easy, 1.0), (&hard, 1.0), (&hard, 0.01)] {
                model.set_gradient(gradient).unwrap();
                let step = model.step(radius).unwrap();
                assert!(step.proven);
                model.recycle(step);
            }
        }
        LONG_VECTORS.load(Relaxed) - before
    });
    assert!(counts[0] > 0 && counts[1] == 0, "{counts:?}");
}

#[test]
fn steps_reuse_their_buffers_and_a_solve_keeps_to_forty_vectors() {
    let stored = [diagonal(-1.0), diagonal(-2.0)];
    let foreign = [-1.0, -2.0].map(|lowest| {
        sprs::CsMat::new((N, N), (0..=N).collect(), (0..N).collect(), [vec![lowest], vec![1.0; N - 1]].concat())
    });
    reuses_buffers(|which| &stored[which], None);
    reuses_buffers(|which| &stored[which], Metric::diagonal(vec![2.0; N]).ok());
    reuses_buffers(|which| &foreign[which], None);

    let mut settings = Settings::default();
    settings.memory_mib = 0;
    for family in [Family::Lngm, Family::Twin, Family::Shell] {
        let problem = Recipe::new(family, N, 5e-4).build().unwrap().problem;
        let before = LIVE.load(Relaxed);
        PEAK.store(before, Relaxed);
        assert_eq!(problem.solve(&settings).unwrap().status, Status::Optimal);
        let vectors = (PEAK.load(Relaxed) - before) / VECTOR;
        assert!(vectors <= 40, "{family}: {vectors}");
    }
}
