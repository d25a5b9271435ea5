"""Taking samples: polls, their time, whether they are believed, and the records made of them."""
