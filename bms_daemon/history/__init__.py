"""A channel's past in bounded memory: thinned samples and the latest events, as daemon and dashboard keep them."""
