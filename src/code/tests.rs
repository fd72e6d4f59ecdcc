use super::Kind::*;
use super::*;

const LEN: usize = 40;

fn load(kind: Kind, data: usize, parity: usize) -> Arc<Code> {
    Code::load(&CodeSpec::design(kind, data, parity, None).unwrap()).unwrap()
}

fn spread() -> Vec<Arc<Code>> {
    let shapes: [(Kind, &[(usize, usize)]); 10] = [
        (Rs, &[(1, 1), (1, 3), (3, 1), (4, 2), (8, 4), (20, 2)]),
        (Miser, &[(1, 1), (1, 2), (2, 2), (2, 4), (3, 3), (3, 5), (6, 6)]),
        (Clay, &[(1, 2), (2, 2), (3, 2), (4, 2), (3, 3), (4, 3), (5, 3), (6, 3), (10, 2), (8, 4)]),
        (Permutation, &[(2, 2), (3, 2), (4, 2), (6, 2), (3, 3), (4, 3), (2, 4), (3, 5), (2, 8)]),
        (Grouped, &[(2, 2), (4, 2), (5, 2), (10, 2), (2, 3), (6, 3), (9, 3), (8, 4), (10, 4)]),
        (Transfer, &[(1, 1), (2, 1), (3, 2), (4, 2), (3, 3), (6, 4), (21, 2)]),
        (Aligned, &[(2, 2), (3, 2), (4, 2), (2, 3), (4, 3), (5, 3), (6, 4)]),
        (Approximate, &[(2, 2), (4, 2), (5, 3), (8, 4)]),
        (Cooperative, &[(2, 2), (2, 3), (2, 4), (2, 5), (2, 6), (2, 7), (2, 8)]),
        (Less, &[(1, 2), (2, 2), (4, 2), (22, 2), (1, 4), (3, 3), (8, 3), (4, 4), (10, 4), (5, 5), (2, 8)]),
    ];
    shapes.iter().flat_map(|(kind, shapes)| shapes.iter().map(|&(k, r)| load(*kind, k, r))).collect()
}

/// Random data planes, and the stored planes that they encode to.
fn encode(code: &Code) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let mut rng = fastrand::Rng::with_seed(7);
    let data: Vec<Vec<u8>> =
        (0..code.shape.data_planes).map(|_| (0..LEN).map(|_| rng.u8(..)).collect()).collect();
    let encoder = code.encoder();
    let coded = execute(&encoder.program, data.iter().collect(), encoder.outputs.len());
    let mut stored = vec![Vec::new(); code.shape.all_planes().count()];
    for (plane, bytes) in encoder.homes.iter().zip(&data).chain(encoder.outputs.iter().zip(&coded)) {
        stored[plane.index()] = bytes.clone();
    }
    (data, stored)
}

fn execute(program: &Program, inputs: Vec<&Vec<u8>>, outputs: usize) -> Vec<Vec<u8>> {
    let mut results = vec![vec![0xEE; LEN]; outputs];
    let inputs: Vec<&[u8]> = inputs.into_iter().map(Vec::as_slice).collect();
    program.run(&inputs, &mut results.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
    results
}

/// Runs `plan`, which may not touch `lost`, and returns the wanted planes.
fn follow(code: &Code, plan: &Plan, stored: &[Vec<u8>], lost: ShardSet) -> Vec<Vec<u8>> {
    assert!(plan.reads.iter().all(|&plane| !lost.contains(code.shape.shard_of(plane))));
    let computed = execute(
        &plan.program,
        plan.reads.iter().map(|plane| &stored[plane.index()]).collect(),
        plan.sources.len(),
    );
    let bytes = |source: &Source| match *source {
        Source::Read(index) => stored[plan.reads[index].index()].clone(),
        Source::Computed(index) => computed[index].clone(),
        Source::Lost => panic!("{} lost a plane without {lost:?}", code.spec),
    };
    plan.sources.iter().map(bytes).collect()
}

fn planes_of(code: &Code, stored: &[Vec<u8>], shards: ShardSet) -> Vec<Vec<u8>> {
    code.shape.planes_of(shards).map(|plane| stored[plane.index()].clone()).collect()
}

fn assert_every_loss_decodes(code: &Code, data: &[Vec<u8>], stored: &[Vec<u8>]) {
    let wanted: Vec<Want> = (0..data.len()).map(Want::Data).collect();
    for lost in code.shape.all_shards().subsets(code.shape.parity) {
        assert!(
            follow(code, &code.plan(&wanted, lost, &[]), stored, lost) == data,
            "{} without {lost:?}",
            code.spec
        );
    }
}

#[test]
fn every_set_of_r_lost_shards_decodes() {
    for code in spread() {
        let (data, stored) = encode(&code);
        assert_every_loss_decodes(&code, &data, &stored);
    }
}

/// The size of `shard`'s group, when `n` shards are cut in order into `r + 1` with the larger first.
fn group_in_less(n: usize, r: usize, shard: usize) -> usize {
    let (size, larger) = (n / (r + 1), n % (r + 1));
    size + usize::from(shard < larger * (size + 1))
}

/// The planes read and transferred to repair `lost`, from the papers' formulas.
fn expected_cost(code: &Code, lost: usize) -> (usize, usize) {
    let Shape { data: k, parity: r, planes, .. } = code.shape;
    let (bound, plain) = ((k + r - 1) * planes / r, k * planes);
    let group = (0..k).filter(|shard| shard % r == lost % r).count();
    let read = match code.spec.kind {
        Clay => bound,
        Miser | Permutation if lost < k => bound,
        Aligned if lost < k.min(r) => bound,
        Grouped if lost < k => (group - 1) * r + k + r - group,
        Transfer => planes,
        Less => (k + (r - 1) * group_in_less(k + r, r, lost)).min(plain),
        _ => plain,
    };
    let transferred = match code.spec.kind {
        Miser => bound,
        Aligned if lost < k => bound,
        Approximate => k + 1,
        Cooperative => r + 1,
        _ => read,
    };
    (read, transferred)
}

#[test]
fn each_single_repair_gives_the_right_bytes_at_the_stated_cost() {
    for code in spread() {
        let (_, stored) = encode(&code);
        let costs = Costs::of(code.spec.clone()).unwrap();
        for (shard, repair) in costs.repairs.iter().enumerate() {
            let lost = ShardSet::only(shard);
            let plan = code.plan(&code.whole(lost), lost, &[]);
            assert!(follow(&code, &plan, &stored, lost) == planes_of(&code, &stored, lost));
            assert_eq!(
                (repair.planes_read, repair.planes_transferred),
                expected_cost(&code, shard),
                "{} shard {shard}",
                code.spec
            );
            let exact = code
                .exchange(lost, code.shape.all_shards().without(lost))
                .filter(|exchange| exchange.drift.is_empty());
            if let Some(exchange) = exact {
                assert!(follow(&code, &exchange.plan, &stored, lost) == planes_of(&code, &stored, lost));
            }
        }
    }
}

#[test]
fn several_lost_shards_are_rebuilt_from_at_most_k() {
    for code in spread().iter().filter(|code| code.shape.parity >= 2) {
        let (_, stored) = encode(code);
        for lost in code.shape.all_shards().subsets(2) {
            let plan = code.plan(&code.whole(lost), lost, &[]);
            assert!(plan.reads.len() <= code.shape.data * code.shape.planes);
            assert!(follow(code, &plan, &stored, lost) == planes_of(code, &stored, lost));
        }
    }
}

#[test]
fn gray_order_gives_fewer_runs_than_counting_order() {
    let runs_per_helper = |kind, k, r| -> Vec<usize> {
        let costs = Costs::of(load(kind, k, r).spec.clone()).unwrap();
        costs.repairs.iter().map(|repair| repair.requests / repair.helpers).collect()
    };
    assert_eq!(runs_per_helper(Clay, 4, 2), [3, 2, 2, 1, 1, 1]);
    assert_eq!(runs_per_helper(Clay, 3, 2), [2, 2, 1, 1, 1]);
    assert_eq!(runs_per_helper(Clay, 6, 3), [5, 9, 5, 2, 3, 2, 1, 1, 1]);
    assert_eq!(runs_per_helper(Permutation, 4, 3)[..4], [14, 5, 2, 1]);
    assert_eq!(runs_per_helper(Miser, 3, 3), [1; 6]);
    assert_eq!(runs_per_helper(Grouped, 4, 2), [1; 6]);
}

#[test]
fn any_lost_data_plane_of_the_default_code_takes_six_planes() {
    let code = load(Clay, 4, 2);
    for index in 0..code.shape.data_planes {
        let lost = ShardSet::only(code.shape.shard_of(code.home(index).unwrap()));
        assert_eq!(code.plan(&[Want::Data(index)], lost, &[]).reads.len(), 6, "plane {index}");
    }
}

#[test]
fn miser_with_fewer_helpers_stays_cheap_without_a_parity_shard() {
    let code = Code::load(&CodeSpec::design(Miser, 2, 4, Some(4)).unwrap()).unwrap();
    let (data, stored) = encode(&code);
    assert_every_loss_decodes(&code, &data, &stored);
    for parity in 2..6 {
        let (lost, offline) = (ShardSet::only(1), [1, parity].into_iter().collect());
        let plan = code.plan(&code.whole(lost), offline, &[]);
        assert_eq!((plan.reads.len(), code.shape.planes), (4, 3));
        assert!(follow(&code, &plan, &stored, offline) == planes_of(&code, &stored, lost));
    }
}

#[test]
fn cooperative_repairs_every_pair_at_the_bound() {
    for r in 2..=8 {
        let code = load(Cooperative, 2, r);
        let (_, stored) = encode(&code);
        for lost in code.shape.all_shards().subsets(2) {
            let exchange = code.exchange(lost, code.shape.all_shards().without(lost)).unwrap();
            assert_eq!(exchange.transferred, 2 * (r + 1));
            assert!(follow(&code, &exchange.plan, &stored, lost) == planes_of(&code, &stored, lost));
        }
    }
}

#[test]
fn approximate_keeps_decoding_through_many_inexact_repairs() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut code = load(Approximate, 5, 3);
    let (data, mut stored) = encode(&code);
    let mut drift: Vec<Drift> = Vec::new();
    for _ in 0..100 {
        let (shard, idle) = (rng.usize(..8), rng.usize(..8));
        let offline: ShardSet = [shard, idle].into_iter().collect();
        let exchange =
            code.exchange(ShardSet::only(shard), code.shape.all_shards().without(offline)).unwrap();
        assert_eq!(exchange.transferred, 6);
        let planes = follow(&code, &exchange.plan, &stored, offline);
        stored.splice(2 * shard..2 * shard + 2, planes);
        drift.retain(|old| usize::from(old.shard) != shard);
        drift.extend(exchange.drift);
        code = Code::drifted(&code.spec, &drift).unwrap();
        assert_every_loss_decodes(&code, &data, &stored);
    }
    assert!((0..10).any(|index| code.home(index).is_none()), "no repair was inexact");
}

#[test]
fn a_degraded_block_at_clay_4_2_needs_at_most_seven_others() {
    let code = load(Clay, 4, 2);
    for index in 0..32 {
        assert!(code.plan(&[Want::Data(index)], ShardSet::only(index / 8), &[]).reads.len() <= 7);
    }
}

#[test]
fn too_many_losses_lose_only_what_is_not_stored_in_the_clear() {
    let code = load(Rs, 4, 2);
    let plan = code.plan(&[Want::Data(0), Want::Data(3)], (0..3).collect(), &[]);
    assert_eq!(plan.sources, [Source::Lost, Source::Read(0)]);
}

#[test]
fn less_reads_what_its_paper_says_in_one_run_from_each_helper() {
    let means =
        [(4, 2, 300), (6, 2, 438), (10, 2, 700), (22, 2, 1500), (8, 3, 455), (8, 4, 388), (10, 4, 464)];
    for (k, r, hundredths) in means.into_iter().chain([(12, 4, 544), (16, 4, 700), (20, 4, 863)]) {
        let costs = Costs::of(load(Less, k, r).spec.clone()).unwrap();
        let mean = costs.mean(&costs.repairs, |repair| repair.planes_read);
        assert_eq!((mean * 100.0).round() as u32, hundredths, "{k}+{r}");
        assert!(costs.repairs.iter().all(|repair| repair.requests == k + r - 1));
    }
}

/// By the generator, which the search does not use.
#[test]
fn less_survives_every_loss_at_its_widest() {
    for (k, r) in [(62, 2), (45, 3), (20, 4), (11, 5), (7, 6), (5, 7), (4, 8)] {
        let code = load(Less, k, r);
        assert!(search::survives_every_loss(code.shape, &code.generator), "{k}+{r}");
        assert!(CodeSpec::design(Less, k + 1, r, None).is_err());
    }
}

#[test]
fn less_is_encoded_in_layers_at_the_shapes_that_it_is_for() {
    for (k, r) in [(4, 2), (22, 2), (8, 3), (8, 4), (10, 4), (12, 4), (20, 4)] {
        assert!(load(Less, k, r).construction.layered_encoder().is_some(), "{k}+{r}");
    }
}

#[test]
fn stored_points_that_make_no_code_are_refused() {
    let good = CodeSpec::design(Less, 4, 2, None).unwrap();
    for coefficients in [Vec::new(), vec![0; 12], vec![7; 12], good.coefficients[1..].to_vec()] {
        assert!(Code::load(&CodeSpec { coefficients, ..good.clone() }).is_err());
    }
}

#[test]
fn auto_never_falls_back_to_rs_with_two_to_four_parities_on_up_to_24_disks() {
    // With one data disk, `rs` is a mirror, and nothing reads less.
    for (k, r) in (2..=4).flat_map(|r| (2..=24 - r).map(move |k| (k, r))) {
        assert_ne!(choose(None, k, r, None).unwrap().kind, Rs, "{k}+{r}");
    }
}

#[test]
fn auto_weighs_runs_as_well_as_bytes() {
    for (k, r, kind) in [
        (4, 2, Clay),
        (6, 3, Clay),
        (8, 4, Less),
        (2, 2, Clay),
        (1, 1, Rs),
        (5, 1, Rs),
        (10, 2, Less),
        (10, 4, Less),
        (20, 4, Less),
        (40, 8, Rs),
    ] {
        assert_eq!(choose(None, k, r, None).unwrap().kind, kind, "{k}+{r}");
    }
}

#[test]
fn a_shape_that_does_not_fit_is_refused_with_one_that_does() {
    for (kind, k, r) in [
        (Miser, 4, 2),
        (Clay, 20, 4),
        (Permutation, 60, 4),
        (Aligned, 5, 2),
        (Cooperative, 3, 3),
        (Transfer, 22, 2),
        (Grouped, 20, 4),
        (Clay, 3, 1),
        (Less, 3, 1),
        (Less, 21, 4),
        (Less, 2, 9),
    ] {
        let message = choose(Some(kind), k, r, None).unwrap_err().to_string();
        assert!(
            message.contains(&format!("--code {} fits", choose(None, k, r, None).unwrap().kind)),
            "{message}"
        );
    }
    for (k, r) in [(0, 2), (2, 0), (63, 2), (usize::MAX, 2)] {
        assert!(matches!(choose(None, k, r, None), Err(CodeError::Size { .. })));
    }
}
