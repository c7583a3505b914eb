use crate::plan::cost::{Class, Model, Timings};

#[test]
fn timings_give_the_class_and_the_gap_that_is_worth_bridging() {
    let cases = [
        ([8e-3, 0.1e-3, 3e-3, 0.3e-3], 120e6, Class::Hdd, 32),
        ([14e-3, 9e-3, 3e-3, 0.5e-3], 120e6, Class::Hdd, 32),
        ([8e-3, 8e-3, 3e-3, 3e-3], 120e6, Class::Network, 32),
        ([0.68e-3, 0.68e-3, 0.68e-3, 0.68e-3], 23e6, Class::Flash, 3),
        ([1.4e-3, 1.4e-3, 0.34e-3, 0.34e-3], 125e6, Class::Network, 9),
        ([30e-3, 30e-3, 0.47e-3, 0.47e-3], 125e6, Class::Network, 13),
        ([0.12e-3, 0.12e-3, 0.02e-3, 0.02e-3], 520e6, Class::Flash, 0),
    ];
    for (
        [scattered, consecutive, scattered_in_parallel, nearby_in_parallel],
        rate,
        class,
        bridge,
    ) in cases
    {
        let per_byte = 1.0 / rate;
        let model = Model::from_timings(&Timings {
            rested: scattered,
            scattered,
            consecutive,
            scattered_in_parallel,
            nearby_in_parallel,
            per_byte,
        });
        assert_eq!((model.class, model.max_gap().0, model.check()), (class, bridge, Ok(())));
    }
}

#[test]
fn a_volume_that_allows_bursts_is_modelled_at_its_quota() {
    let model = Model::from_timings(&Timings {
        rested: 0.6e-3,
        scattered: 0.6e-3,
        consecutive: 0.5e-3,
        scattered_in_parallel: 1.0 / 80.0,
        nearby_in_parallel: 1.0 / 80.0,
        per_byte: 1.0 / 60e6,
    });
    assert_eq!((model.class, model.request_s, model.latency_s), (Class::Network, 0.0125, 0.0125));
}
