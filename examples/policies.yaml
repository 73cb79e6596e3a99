"*":
  budget: {music: 70, podcast: 20, video: 10}
home/de:
  budget: {music: 60%, podcast: 40%, video: 0}
  slate_size: 20
