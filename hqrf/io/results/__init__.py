"""What commands write for people: folders of masks, samples and trials."""
