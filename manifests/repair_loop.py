"""The agents of repair_loop.yaml."""

FILLER = {"really", "quite", "very", "just"}


def draft(topic, runtime):
    words = topic.split()
    for feedback in runtime.feedback:
        runtime.log(f"{feedback.state} said: {feedback.message}")
        words = [word for word in words if word not in FILLER]
    return " ".join(words).capitalize()


def check(headline, longest):
    if len(headline) > longest:
        raise ValueError(f"the headline has {len(headline)} characters, and {longest} fit")
    return headline
