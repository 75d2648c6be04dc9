"""Draw the demo's answer: `python examples/draw_clusters.py docs/clusters.png`."""

import argparse

from demo import homes
from matplotlib.figure import Figure

import kclust_jax as kc


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", help="the file to write")
    picture = parser.parse_args().picture
    problem = kc.Problem.from_points(homes(), k=12)
    figure = Figure((6.4, 3.9), layout="constrained")
    kc.plot.clusters(problem, kc.solve(problem), figure.subplots()).set_axis_off()
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main()
