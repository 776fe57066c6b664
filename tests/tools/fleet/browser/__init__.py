"""The pages in Chromium, on one works that all these tests share."""
