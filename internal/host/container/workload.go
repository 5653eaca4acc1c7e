package container

import (
	"regexp"
	"slices"
	"strings"
)

// podSuffix is what controllers add to their own name: a template's hash, a time or an ordinal, and five letters of an alphabet without vowels.
var podSuffix = regexp.MustCompile(`(-[bcdfghj-np-tv-xz24-9]{6,10}|-[0-9]+)*(-[bcdfghj-np-tv-xz24-9]{5})?$`)

// madeUpName has the form of those that Docker and Podman give, which begin with one of madeUpAdjectives.
var madeUpName = regexp.MustCompile(`^([a-z]+)_[a-z]+[0-9]?$`)

var madeUpAdjectives = strings.Fields(`admiring adoring affectionate agitated amazing angry awesome beautiful blissful bold boring brave busy charming
	clever compassionate competent condescending confident cool cranky crazy dazzling determined distracted dreamy eager ecstatic elastic elated elegant
	eloquent epic exciting fervent festive flamboyant focused friendly frosty funny gallant gifted goofy gracious great happy hardcore heuristic hopeful
	hungry infallible inspiring intelligent interesting jolly jovial keen kind laughing loving lucid magical modest musing mystifying naughty nervous nice
	nifty nostalgic objective optimistic peaceful pedantic pensive practical priceless quirky quizzical recursing relaxed reverent romantic sad serene sharp
	silly sleepy stoic strange stupefied suspicious sweet tender thirsty trusting unruffled upbeat vibrant vigilant vigorous wizardly wonderful xenodochial
	youthful zealous zen`)

// Workload names what stays the same when a container is started again, or is empty if that is unknown.
// name is the container's, unless that is to be looked up as by Of.
func (n *Names) Workload(id, bundle, name string) string {
	found := about{name: name}
	if name == "" {
		found = n.lookUp(id, bundle)
	}
	if pod := strings.Split(found.name, "/"); len(pod) == 3 {
		return "pod:" + pod[0] + "/" + podSuffix.ReplaceAllString(pod[1], "") + "/" + pod[2]
	}
	switch madeUp := madeUpName.FindStringSubmatch(found.name); {
	case found.image != "" && madeUp != nil && slices.Contains(madeUpAdjectives, madeUp[1]):
		return "image:" + found.image
	case found.name != "":
		return "container:" + found.name
	}
	return ""
}
