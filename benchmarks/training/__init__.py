"""Networks trained on each loss, and judged by programs that our losses know nothing of."""
