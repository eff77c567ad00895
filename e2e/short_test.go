package e2e

import (
	"path/filepath"
	"strings"
	"testing"
)

// shortTests are those that -short runs: a few for each promise. Every test here starts daemons, so
// a list keeps the run short as tests are added.
func shortTests() []string {
	return strings.Fields(`
		EverydayWorkOnEveryServer EverydayWorkWithWriteback
		RedirectionNeverPublishesAnEmptyFile SaveFailsIfTheServerStoresLessThanItAccepted WritebackFsyncWaitsAndReports
		RefusedSaveIsKept CrashDuringASaveDeliversItOnce ADiskWithNoByteFreeStillMountsAndGivesUpWhatIsKept
		ConflictKeepsBothVersions SomeoneElsesLockGivesEBUSYAndReadingStillWorks ExclusiveFlockReachesAcrossMounts
		OpenSeesSavesOlderThanFileRefresh DescriptorNeverMixesVersions OwnChangesShowAtOnce
		DfShowsTheQuotaAndFollowsWritesAndDeletes CpOverQuotaFailsAndTheOldContentStays
		PassingFaultsAreRetried WaitingProgramCanBeKilled ProgramsEditOfflineAcrossAKill
		ModesAndTimesAreSeenByASecondMount SymlinksLastAndLookHarmlessToOtherClients XattrCallsGiveTheUsualErrors
		OpenFileOutlivesItsNameAndNeverComesBack SharedMappingIsSavedByMsyncAndAfterTheLastClose
		MountBadInput CommandRecover CommandStatusOfAnIdleMount DemoRunsACommand
		EveryShortTestExists`)
}

func TestEveryShortTestExists(t *testing.T) {
	files, err := filepath.Glob("*_test.go")
	check(t, err)
	var source strings.Builder
	for _, file := range files {
		source.WriteString(readFile(t, file))
	}
	for _, name := range shortTests() {
		if !strings.Contains(source.String(), "func Test"+name+"(") {
			t.Errorf("there is no Test%s", name)
		}
	}
}
