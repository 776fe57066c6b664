"""The pages, the JSON API and the metrics, and the queries behind them."""
