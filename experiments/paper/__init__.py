"""The experiments of Nguyen, Laval and Chainais, arXiv 1506.02511, and some that go past them."""
