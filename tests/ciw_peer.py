"""A server alone in Ciw, an independent simulator."""

import ciw


def ciw_server(arrivals, services, ranks, preemptive):
    """Each argument but the last has an entry for each class."""
    names = [str(kind) for kind in range(len(ranks))]
    network = ciw.create_network(
        arrival_distributions={name: [each] for name, each in zip(names, arrivals, strict=True)},
        service_distributions={name: [each] for name, each in zip(names, services, strict=True)},
        number_of_servers=[1],
        priority_classes=(dict(zip(names, ranks, strict=True)), [preemptive and "resume"]),
    )
    return ciw.Simulation(network)
