"""What commands share: preparing cases, segmenting, batches and folders of masks."""
