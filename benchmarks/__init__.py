"""The measurements behind the manual. Run ``python -m benchmarks`` to list them."""
