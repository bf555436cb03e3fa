"""Problems with a planted answer: random burns are flown, and goals are taken from where the flight ends."""
