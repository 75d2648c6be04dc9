"""The scikit-learn estimator for k-medoids."""

from kclust_jax.estimator.kmedoids import KMedoids

__all__ = ["KMedoids"]
