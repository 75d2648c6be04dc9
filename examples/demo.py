"""Place 12 depots among 2,000 generated homes, and check the proof that comes with the answer."""

import numpy as np

import kclust_jax as kc


def homes(count: int = 2000, towns: int = 18, seed: int = 7) -> np.ndarray:
    """Points (count, 2) in km: towns of different sizes, in a region of 160 by 90."""
    random = np.random.default_rng(seed)
    middles = random.uniform((0, 0), (160, 90), (towns, 2))
    spreads = random.uniform(3, 8, (towns, 1))
    town = random.choice(towns, count, p=spreads[:, 0] / spreads.sum())
    return middles[town] + spreads[town] * random.normal(size=(count, 2))


def main() -> None:
    problem = kc.Problem.from_points(homes(), k=12)
    print(problem)
    solution = kc.solve(problem)
    print(solution)
    print("Depots at the homes", solution.centers.tolist())
    print(f"A home is {solution.distances.mean():.2f} km from its depot, on average.")
    checked = kc.verify(problem, solution)
    print(
        f"Checked without the solver: these depots cost {checked.cost:,.2f}, and no "
        f"{problem.k} depots cost less than {checked.lower_bound:,.2f}."
    )


if __name__ == "__main__":
    main()
