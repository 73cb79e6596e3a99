home:
  budget: {music: 80, podcast: 20}
  arms:
    control: {traffic: 50, strategy: score}
    blended: {traffic: 50}
